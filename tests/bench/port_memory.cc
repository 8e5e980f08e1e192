// The server's memory with clients of the PostgreSQL port that are many, large or slow.
#include <deque>
#include <stdexcept>
#include <string>
#include <thread>

#include "tests/bench/meter.h"
#include "tests/bench/parts.h"
#include "tests/support/wire_client.h"

namespace pgkeel::test {
namespace {

constexpr int kIdleClients = 10'000;

WireClient ClientOf(const Server& server) {
  return {server.postgres_port(), {{"user", "bench"}, {"database", "postgres"}}};
}

// Each has a setting and a prepared statement, and shows at the end that it still has them.
void KeepIdleClients(Rig& /*rig*/, const Server& server) {
  namespace pq = wire_message;
  AllowAllDescriptors();
  std::deque<WireClient> clients;
  for (int i = 0; i < kIdleClients; ++i) {
    clients.push_back(ClientOf(server));
    clients.back().Exchange(pq::Extended("SET app.own = " + std::to_string(i)) +
                            pq::Parse("own", "SELECT current_setting('app.own')") + pq::Sync());
  }
  const std::string run = pq::Bind("", "own") + pq::Execute("") + pq::Sync();
  for (int i = 0; i < kIdleClients; ++i) {
    if (clients[i].Exchange(run).Text() != std::to_string(i))
      throw std::runtime_error("an idle client lost its state");
  }
}

void ReadALargeRow(Rig& rig, const Server& server) {
  if (Sql(rig.PortUrl(server)).Scalar("SELECT repeat('x', 500000000)").size() != 500'000'000)
    throw std::runtime_error("the large row did not come whole");
}

void StopReadingForAWhile(Rig& /*rig*/, const Server& server) {
  WireClient client = ClientOf(server);
  client.Send(wire_message::Simple("SELECT repeat('x', 100000) FROM generate_series(1, 10000)"));
  std::this_thread::sleep_for(5s);
  int rows = 0;
  for (char type = client.Next().type; type == 'T' || type == 'D'; type = client.Next().type)
    rows += type == 'D' ? 1 : 0;
  if (rows != 10'000) throw std::runtime_error("the stopped reader did not get every row");
}

void MeasurePortMemory(Rig& rig, Report& report) {
  const auto measure = [&](const std::string& name, void (*work)(Rig&, const Server&),
                           double most) {
    const Server server = rig.StartServerWithPort();
    work(rig, server);
    report.AddFigure(name + "_peak_mib", MiB(server.process().PeakResidentBytes()),
                     {.at_most = most});
  };
  measure("port_10000_idle_clients", KeepIdleClients, 150);
  measure("port_500_mb_row", ReadALargeRow, 64);
  measure("port_stopped_reader", StopReadingForAWhile, 64);
}

}  // namespace

std::vector<Part> PortMemory() { return {{"port_memory", MeasurePortMemory}}; }

}  // namespace pgkeel::test
