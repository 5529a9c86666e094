#include "pino_client.h"

#include <string_view>

namespace pino {
namespace {

using Deadline = std::chrono::system_clock::time_point;

Deadline After(Client::Timeout timeout) { return std::chrono::system_clock::now() + timeout; }

constexpr std::string_view kUnix = "unix:";

// gRPC reads unix:PATH as a URI, in which these characters would not be part of the path.
std::string Escaped(const std::string& address) {
  std::string escaped;
  for (char c : address) {
    escaped += c == '%' ? "%25" : c == '?' ? "%3F" : c == '#' ? "%23" : std::string(1, c);
  }
  return escaped;
}

v1::Pilots* NewPilots(const std::vector<std::string>& coders, double noise_power,
                      v1::OptimizeRequest* request) {
  v1::Pilots* pilots = request->mutable_pilots();
  pilots->Clear();
  for (const std::string& coder : coders) pilots->add_coders(coder);
  pilots->set_noise_power(noise_power);
  return pilots;
}

}  // namespace

std::string PackComplex(const std::vector<std::complex<float>>& values) {
  static_assert(sizeof(values[0]) == 8 && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__,
                "the wire holds little-endian float32 pairs");
  return {reinterpret_cast<const char*>(values.data()), values.size() * sizeof(values[0])};
}

void SetScene(const Scene& scene, v1::OptimizeRequest* request) {
  v1::Scene* message = request->mutable_scene();
  message->Clear();
  message->set_num_subcarriers(scene.num_subcarriers);
  message->set_num_transmitters(scene.num_transmitters);
  message->set_num_interferers(scene.num_interferers);
  message->set_num_receivers(scene.num_receivers);
  message->set_desired(PackComplex(scene.desired));
  message->set_interference(PackComplex(scene.interference));
  message->set_noise_power(scene.noise_power);
  for (double frequency_hz : scene.subcarrier_hz) message->add_subcarrier_hz(frequency_hz);
  message->set_flat(scene.flat);
}

v1::Pilots* SetPilots(const std::vector<std::string>& coders,
                      const std::vector<std::complex<float>>& measurements, double noise_power,
                      v1::OptimizeRequest* request) {
  v1::Pilots* pilots = NewPilots(coders, noise_power, request);
  pilots->set_measurements(PackComplex(measurements));
  return pilots;
}

v1::Pilots* SetPowers(const std::vector<std::string>& coders, const std::vector<double>& powers,
                      double noise_power, v1::OptimizeRequest* request) {
  v1::Pilots* pilots = NewPilots(coders, noise_power, request);
  for (double power : powers) pilots->add_powers(power);
  return pilots;
}

std::vector<std::string> Coders(const v1::OptimizeResponse& response) {
  if (response.coders().empty()) return {response.coder()};
  return {response.coders().begin(), response.coders().end()};
}

void SetApplied(const v1::OptimizeResponse& response, v1::OptimizeRequest* request) {
  request->set_applied_coder(response.coders().empty() ? response.coder() : std::string());
  *request->mutable_applied_coders() = response.coders();
}

bool IsOpen(const std::string& coder, unsigned number) {
  return (static_cast<unsigned char>(coder.at((number - 1) / 8)) >> ((number - 1) % 8)) & 1;
}

// One Track call. It uses gRPC's asynchronous interface, since only that can wait for a single
// message with a deadline. One operation is pending at a time.
class Client::Stream {
 public:
  explicit Stream(v1::AntennaCoder::Stub& stub)
      : call_(stub.PrepareAsyncTrack(&context_, &queue_)) {}

  ~Stream() {
    if (!is_finished_) {
      context_.TryCancel();
      Finish();
    }
    queue_.Shutdown();
    void* tag;
    bool ok;
    while (queue_.Next(&tag, &ok)) {
    }
  }

  // After an error the stream is spent.
  grpc::Status Exchange(const v1::OptimizeRequest& request, v1::OptimizeResponse* response,
                        Deadline deadline) {
    if (!is_started_) {
      is_started_ = true;
      call_->StartCall(this);
      if (!Wait(deadline)) return Finish();
    }
    call_->Write(request, this);
    if (!Wait(deadline)) return Finish();
    call_->Read(response, this);
    return Wait(deadline) ? grpc::Status::OK : Finish();
  }

 private:
  // Whether the pending operation succeeded in time. Either way it is over.
  bool Wait(Deadline deadline) {
    void* tag;
    bool ok = false;
    if (queue_.AsyncNext(&tag, &ok, deadline) == grpc::CompletionQueue::GOT_EVENT) return ok;
    is_late_ = true;
    context_.TryCancel();
    queue_.Next(&tag, &ok);
    return false;
  }

  grpc::Status Finish() {
    grpc::Status status;
    void* tag;
    bool ok;
    call_->Finish(&status, this);
    queue_.Next(&tag, &ok);
    is_finished_ = true;
    if (is_late_) return {grpc::StatusCode::DEADLINE_EXCEEDED, "no reply in time"};
    return status.ok() ? grpc::Status(grpc::StatusCode::UNAVAILABLE, "the stream ended") : status;
  }

  grpc::CompletionQueue queue_;
  grpc::ClientContext context_;
  std::unique_ptr<grpc::ClientAsyncReaderWriter<v1::OptimizeRequest, v1::OptimizeResponse>> call_;
  bool is_started_ = false;
  bool is_late_ = false;
  bool is_finished_ = false;
};

Client::Client(const std::string& address,
               const std::shared_ptr<grpc::ChannelCredentials>& credentials) {
  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  arguments.SetInt(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, 100);
  arguments.SetInt(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, 500);
  const bool is_unix = address.compare(0, kUnix.size(), kUnix) == 0;
  if (is_unix) arguments.SetString(GRPC_ARG_DEFAULT_AUTHORITY, "localhost");
  const std::string target = is_unix ? Escaped(address) : address;
  stub_ = v1::AntennaCoder::NewStub(grpc::CreateCustomChannel(target, credentials, arguments));
}

Client::~Client() = default;

grpc::Status Client::GetAntenna(v1::GetAntennaResponse* antenna, Timeout timeout) {
  grpc::ClientContext context;
  context.set_deadline(After(timeout));
  context.set_wait_for_ready(true);
  return stub_->GetAntenna(&context, v1::GetAntennaRequest(), antenna);
}

grpc::Status Client::Optimize(const v1::OptimizeRequest& request, v1::OptimizeResponse* response,
                              Timeout timeout) {
  grpc::ClientContext context;
  context.set_deadline(After(timeout));
  return stub_->Optimize(&context, request, response);
}

grpc::Status Client::Track(const v1::OptimizeRequest& request, v1::OptimizeResponse* response,
                           Timeout timeout) {
  if (!stream_) stream_ = std::make_unique<Stream>(*stub_);
  grpc::Status status = stream_->Exchange(request, response, After(timeout));
  if (!status.ok()) stream_.reset();
  return status;
}

}  // namespace pino
