// Sends each kind of scene, and pilots as radios give them, and prints the replies.
//
//     pino_scene_example ADDRESS VALUES
//
// ADDRESS is HOST:PORT or unix:PATH. VALUES stands in for the radio: it is a file of raw complex64
// values, from which each update takes as many as it needs, 24K + 24 in all. Each update is sent
// twice: by Optimize, and then on Track with the first reply's coders applied.
#include <fstream>
#include <iomanip>
#include <iostream>

#include "pino_client.h"

namespace {

using namespace std::chrono_literals;

std::vector<std::complex<float>> Read(std::istream& file, unsigned count) {
  std::vector<std::complex<float>> values(count);
  file.read(reinterpret_cast<char*>(values.data()), count * sizeof(values[0]));
  return values;
}

void Print(const std::string& name, const pino::v1::OptimizeResponse& response) {
  std::cout << name << " stage=" << pino::v1::Stage_Name(response.stage()) << " coders=";
  const char* separator = "";
  for (const std::string& coder : pino::Coders(response)) {
    std::cout << separator;
    separator = ",";
    for (unsigned number = 1; number <= response.num_switches(); ++number) {
      std::cout << pino::IsOpen(coder, number);
    }
  }
  std::cout << std::setprecision(12) << " gain=" << response.gain()
            << " optimal=" << response.is_optimal();
  if (response.has_rate()) {
    std::cout << " rate=" << response.rate() << " sinr_db=" << response.sinr_db();
  }
  std::cout << std::endl;
  for (const std::string& warning : response.warnings()) std::cerr << warning << '\n';
}

bool Send(pino::Client& client, const std::string& name, pino::v1::OptimizeRequest request) {
  request.set_link_id(name);
  request.set_min_improvement_db(20);
  pino::v1::OptimizeResponse response;
  grpc::Status status = client.Optimize(request, &response, 30s);
  if (status.ok()) {
    Print(name, response);
    pino::SetApplied(response, &request);
    status = client.Track(request, &response, 30s);
  }
  if (status.ok()) {
    Print(name, response);
  } else {
    std::cerr << name << " failed: " << status.error_message() << '\n';
  }
  return status.ok();
}

}  // namespace

int main(int argc, char** argv) {
  std::ifstream file(argc == 3 ? argv[2] : "", std::ios::binary);
  if (!file) {
    std::cerr << "usage: pino_scene_example ADDRESS VALUES\n";
    return 2;
  }
  pino::Client client(argv[1]);
  pino::v1::GetAntennaResponse antenna;
  if (grpc::Status status = client.GetAntenna(&antenna, 10s); !status.ok()) {
    std::cerr << "GetAntenna failed: " << status.error_message() << '\n';
    return 1;
  }
  const unsigned size = 2 * antenna.num_angles();
  pino::v1::OptimizeRequest request;
  bool ok = true;

  // The two edges of the antenna's band, with one transmit antenna and two interferers.
  pino::Scene ofdm;
  ofdm.num_subcarriers = 2;
  ofdm.num_interferers = 2;
  ofdm.subcarrier_hz = {antenna.min_frequency_hz(), antenna.max_frequency_hz()};
  ofdm.desired = Read(file, 2 * size);
  ofdm.interference = Read(file, 2 * 2 * size);
  ofdm.noise_power = 0.1;
  pino::SetScene(ofdm, &request);
  ok &= Send(client, "ofdm", request);

  pino::Scene mimo;
  mimo.num_receivers = 2;
  mimo.num_transmitters = 3;
  mimo.desired = Read(file, 2 * 3 * size);
  mimo.noise_power = 0.1;
  pino::SetScene(mimo, &request);
  ok &= Send(client, "mimo", request);

  // A radio that locks to each packet afresh.
  const auto& sounding = antenna.sounding_coders();
  pino::SetPilots({sounding.begin(), sounding.begin() + 8}, Read(file, 8), 0.01, &request)
      ->set_new_phase(true);
  ok &= Send(client, "new_phase", request);

  // A radio that reports only power.
  std::vector<double> powers;
  for (std::complex<float> value : Read(file, 16)) powers.push_back(std::norm(value));
  pino::SetPowers({sounding.begin(), sounding.begin() + 16}, powers, 0.01, &request);
  ok &= Send(client, "powers", request);
  return ok ? 0 : 1;
}
