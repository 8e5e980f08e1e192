// The real pgkeel-server, as a child process.
#ifndef PGKEEL_TESTS_SUPPORT_SERVER_H_
#define PGKEEL_TESTS_SUPPORT_SERVER_H_

#include <grpcpp/channel.h>

#include <chrono>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "pgkeel/v1/admin_service.grpc.pb.h"
#include "pgkeel/v1/database_service.grpc.pb.h"
#include "tests/support/eventually.h"
#include "tests/support/log_event.h"
#include "tests/support/process.h"

namespace pgkeel::test {

enum class Until : std::uint8_t { kListening, kReady };

enum class Retries : std::uint8_t {
  kNever,
  kByPolicy,  // gRPC's own: four attempts in all, on every status but OK and CANCELLED
};

struct ServerOptions {
  std::vector<std::string> arguments;
  Until until = Until::kReady;        // how long the constructor waits
  std::vector<std::string> launcher;  // a command that becomes the server, such as prlimit
  std::string authority;              // in PEM; with one, the channels use TLS and trust it
  std::string token;                  // for each call that has none of its own
  std::string binary;                 // if it is not the one under test
};

// Listens on free loopback ports unless `environment` says otherwise. Failures throw.
class Server {
 public:
  explicit Server(const Variables& environment, const ServerOptions& options = {});
  Server(const Server&) = delete;
  Server& operator=(const Server&) = delete;
  // Sends SIGTERM. Fails the test if a sanitizer spoke, if the server crashed, or if it exited
  // non-zero and Wait() did not report that. Prints the log of a test that has failed.
  ~Server();

  void WaitUntilReady() { AwaitEvent("ready"); }

  const std::string& address() const { return address_; }
  const std::string& authority() const { return authority_; }
  const std::string& metrics_address() const { return metrics_address_; }
  int postgres_port() const { return postgres_port_; }  // zero if it is off
  const std::shared_ptr<grpc::Channel>& channel() const { return channel_; }
  // A channel with a TCP connection of its own, and gRPC's default limits.
  std::shared_ptr<grpc::Channel> NewChannel(Retries retries = Retries::kNever) const;
  v1::DatabaseService::Stub& database() const { return *database_; }
  v1::AdminService::Stub& admin() const { return *admin_; }
  // Replaces the channel and the stubs with ones that send this token. The old ones go on working.
  void UseToken(const std::string& token);

  v1::HealthResponse Health() const;
  v1::StatsResponse Stats() const;
  [[nodiscard]] bool WaitForState(v1::LifecycleState state,
                                  std::chrono::nanoseconds bound = kPatience) const;

  std::string Metrics() const;
  // One series, such as R"(pgkeel_pool_connections{state="idle"})", with its labels in any
  // order. Nothing if the server does not export it.
  std::optional<double> Metric(const std::string& series) const;

  std::string Log() const { return process_.Err(); }
  std::vector<LogEvent> Events(const std::string& name) const { return FindLogEvents(Log(), name); }
  // Whether `count` events of that name were logged in time.
  [[nodiscard]] bool WaitForLog(const std::string& name, int count = 1,
                                std::chrono::nanoseconds bound = kPatience) const;

  void Signal(int signal);
  // As Process::Wait. The test then answers for the exit code.
  std::optional<int> Wait(std::chrono::nanoseconds bound = kPatience);
  const Process& process() const { return process_; }

 private:
  LogEvent AwaitEvent(const std::string& name);

  Process process_;
  std::string authority_;
  std::string token_;
  std::string address_;
  std::string metrics_address_;
  int postgres_port_ = 0;
  std::shared_ptr<grpc::Channel> channel_;
  std::unique_ptr<v1::DatabaseService::Stub> database_;
  std::unique_ptr<v1::AdminService::Stub> admin_;
  std::vector<std::shared_ptr<void>> replaced_stubs_;
  bool killed_ = false;
  bool exit_reported_ = false;
};

// Runs a server that should exit by itself: a failed start, or --help.
Finished RunServerToEnd(const Variables& environment,
                        const std::vector<std::string>& arguments = {});

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_SERVER_H_
