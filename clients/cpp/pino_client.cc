#include "pino_client.h"

namespace pino {
namespace {

using Deadline = std::chrono::system_clock::time_point;

Deadline After(Client::Timeout timeout) { return std::chrono::system_clock::now() + timeout; }

}  // namespace

std::string PackComplex(const std::vector<std::complex<float>>& values) {
  static_assert(sizeof(values[0]) == 8 && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__,
                "the wire holds little-endian float32 pairs");
  return {reinterpret_cast<const char*>(values.data()), values.size() * sizeof(values[0])};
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
  stub_ = v1::AntennaCoder::NewStub(grpc::CreateCustomChannel(address, credentials, arguments));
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
