// What traces cost: off, on for every call, and on with a collector that never answers.
#include <poll.h>
#include <sys/socket.h>

#include <array>
#include <stdexcept>
#include <string>
#include <thread>

#include "absl/strings/ascii.h"
#include "tests/bench/parts.h"
#include "tests/bench/pgbench.h"
#include "tests/bench/race.h"
#include "tests/bench/workloads.h"
#include "tests/support/loopback.h"

namespace pgkeel::test {
namespace {

constexpr int kTracedCallers = 64;

// Takes a whole HTTP request from the front of `input`, if there is one.
bool TakeRequest(std::string& input) {
  constexpr std::string_view kLength = "content-length: ";
  const std::size_t head = input.find("\r\n\r\n");
  if (head == std::string::npos) return false;
  const std::size_t length = absl::AsciiStrToLower(input.substr(0, head)).find(kLength);
  const std::size_t size = head + 4 + std::stoul(input.substr(length + kLength.size(), 20));
  if (input.size() < size) return false;
  input.erase(0, size);
  return true;
}

// Says yes to each request, on one connection at a time.
void CollectNothing(const std::stop_token& stop, const Descriptor& listener) {
  constexpr std::string_view kYes = "HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n";
  Descriptor client;
  std::string input;
  std::array<char, 65536> buffer{};
  while (!stop.stop_requested()) {
    pollfd ready{.fd = client ? client.get() : listener.get(), .events = POLLIN};
    if (poll(&ready, 1, 200) != 1) continue;
    if (!client) {
      client = AcceptFrom(listener);
      input.clear();
    } else if (const ssize_t size = recv(client.get(), buffer.data(), buffer.size(), 0); size > 0) {
      input.append(buffer.data(), size);
      if (TakeRequest(input)) send(client.get(), kYes.data(), kYes.size(), MSG_NOSIGNAL);
    } else {
      client = Descriptor();
    }
  }
}

void MeasureTraces(Rig& rig, Report& report) {
  const ReservedPort answering;
  const ReservedPort silent;
  const Descriptor listener = ListenOn(answering.number());
  const Descriptor never_accepted = ListenOn(silent.number());
  const std::jthread collector(CollectNothing, std::cref(listener));
  const auto sending_to = [&](const ReservedPort& port) {
    return rig.StartServerWithPort(
        {{"OTEL_EXPORTER_OTLP_ENDPOINT", "http://127.0.0.1:" + std::to_string(port.number())}});
  };
  const Server off = rig.StartServerWithPort();
  const Server on = sending_to(answering);
  const Server unheard = sending_to(silent);

  const auto queries = [&](const std::string& name, const Server& server) {
    const auto run = [&](bool /*warming_up*/) {
      return Drive(server, PointSelect(),
                   {.callers = kTracedCallers, .length = rig.round_length()});
    };
    return Contender{name, &server.process(), run};
  };
  Race(rig, "traces", {queries("pgkeel", on), queries("unheard", unheard), queries("off", off)},
       {{"traces_query_64", "off"},
        {.name = "traces_query_64_unheard", .against = "off", .of = "unheard"}},
       report);
  const auto statements = [&](const std::string& name, const Server& server) {
    const auto run = [&](bool /*warming_up*/) {
      return RunScript({rig.PortUrl(server), "simple", kTracedCallers}, PointSelectScript().timed,
                       rig.round_length());
    };
    return Contender{name, &server.process(), run};
  };
  Race(rig, "traces_port", {statements("pgkeel", on), statements("off", off)},
       {{"traces_port_64", "off"}}, report);
  if (on.Metric("pgkeel_spans_exported_total").value_or(0) == 0)
    throw std::runtime_error("no span was exported");
  report.AddFigure("traces_spans_dropped", on.Metric("pgkeel_spans_dropped_total").value_or(0));
}

}  // namespace

std::vector<Part> Traces() { return {{"traces", MeasureTraces}}; }

}  // namespace pgkeel::test
