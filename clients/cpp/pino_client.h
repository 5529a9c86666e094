// A small client of pino.v1.AntennaCoder. antenna_coder.proto describes every field.
#pragma once

#include <grpcpp/grpcpp.h>

#include <chrono>
#include <complex>
#include <memory>
#include <string>
#include <vector>

#include "pino/v1/antenna_coder.grpc.pb.h"

namespace pino {

// The bytes of a complex array, for channel_vector, channel_matrix or Pilots.measurements.
std::string PackComplex(const std::vector<std::complex<float>>& values);

// Whether switch `number`, from 1 to Q, is open in `coder`. Throws std::out_of_range past its end.
bool IsOpen(const std::string& coder, unsigned number);

// A connection to the server. No call blocks past its timeout, and after a failure the next call
// reconnects. Use it from one thread at a time.
class Client {
 public:
  using Timeout = std::chrono::microseconds;

  explicit Client(const std::string& address,
                  const std::shared_ptr<grpc::ChannelCredentials>& credentials =
                      grpc::InsecureChannelCredentials());
  ~Client();

  // Waits for the server to come up, for `timeout` at most.
  grpc::Status GetAntenna(v1::GetAntennaResponse* antenna, Timeout timeout);

  // One call. The server cuts the budget if `timeout` leaves no room for it.
  grpc::Status Optimize(const v1::OptimizeRequest& request, v1::OptimizeResponse* response,
                        Timeout timeout);

  // The same on a Track stream, which is opened when needed and has less overhead. The server does
  // not see `timeout`, so make it longer than the budget.
  grpc::Status Track(const v1::OptimizeRequest& request, v1::OptimizeResponse* response,
                     Timeout timeout);

 private:
  class Stream;

  std::unique_ptr<v1::AntennaCoder::Stub> stub_;
  std::unique_ptr<Stream> stream_;
};

}  // namespace pino
