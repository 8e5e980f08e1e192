#include "tests/support/server.h"

#include <grpcpp/grpcpp.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <csignal>
#include <exception>
#include <fstream>
#include <iostream>
#include <set>
#include <sstream>
#include <stdexcept>

#include "absl/strings/str_split.h"
#include "tests/support/http.h"
#include "tests/support/paths.h"

namespace pgkeel::test {
namespace {

constexpr std::size_t kPrintedLogBytes = 32768;

std::vector<std::string> ServerCommand(const ServerOptions& options) {
  std::vector<std::string> command = options.launcher;
  command.push_back(options.binary.empty() ? ServerBinary() : options.binary);
  command.insert(command.end(), options.arguments.begin(), options.arguments.end());
  return command;
}

ProcessOptions OnFreePorts(Variables environment) {
  environment.insert({{"PGKEEL_LISTEN", "127.0.0.1:0"}, {"PGKEEL_METRICS_LISTEN", "127.0.0.1:0"}});
  return {.environment = std::move(environment)};
}

class TokenAdder final : public grpc::experimental::Interceptor,
                         public grpc::experimental::ClientInterceptorFactoryInterface {
 public:
  explicit TokenAdder(std::string token) : token_(std::move(token)) {}

  Interceptor* CreateClientInterceptor(grpc::experimental::ClientRpcInfo* /*call*/) override {
    return new TokenAdder(token_);  // NOLINT(cppcoreguidelines-owning-memory): gRPC owns it
  }

  void Intercept(grpc::experimental::InterceptorBatchMethods* batch) override {
    using grpc::experimental::InterceptionHookPoints;
    if (batch->QueryInterceptionHookPoint(InterceptionHookPoints::PRE_SEND_INITIAL_METADATA) &&
        !batch->GetSendInitialMetadata()->contains("authorization")) {
      batch->GetSendInitialMetadata()->emplace("authorization", "Bearer " + token_);
    }
    batch->Proceed();
  }

 private:
  std::string token_;
};

bool SanitizerSpoke(const std::string& log) {
  return log.find("Sanitizer") != std::string::npos ||
         log.find(": runtime error: ") != std::string::npos;
}

template <typename Request, typename Response>
Response Ask(v1::DatabaseService::Stub& stub,
             grpc::Status (v1::DatabaseService::Stub::*method)(grpc::ClientContext*, const Request&,
                                                               Response*)) {
  grpc::ClientContext context;
  context.set_deadline(std::chrono::system_clock::now() + kPatience);
  Response response;
  const grpc::Status status = (stub.*method)(&context, Request(), &response);
  if (!status.ok())
    throw std::runtime_error(Request().GetTypeName() + ": " + status.error_message());
  return response;
}

std::set<std::string> NameAndLabels(const std::string& series) {
  return absl::StrSplit(series, absl::ByAnyChar("{,}"), absl::SkipEmpty());
}

}  // namespace

Server::Server(const Variables& environment, const ServerOptions& options)
    : process_(ServerCommand(options), OnFreePorts(environment)), authority_(options.authority) {
  LogEvent listening = AwaitEvent("listening");
  address_ = listening.fields["address"];
  metrics_address_ = listening.fields["metrics_address"];
  const std::string& postgres = listening.fields["postgres_address"];
  if (const std::size_t colon = postgres.rfind(':'); colon != std::string::npos)
    postgres_port_ = std::stoi(postgres.substr(colon + 1));
  UseToken(options.token);
  if (options.until == Until::kReady) WaitUntilReady();
}

void Server::UseToken(const std::string& token) {
  token_ = token;
  channel_ = NewChannel();
  replaced_stubs_.emplace_back(std::exchange(database_, v1::DatabaseService::NewStub(channel_)));
  replaced_stubs_.emplace_back(std::exchange(admin_, v1::AdminService::NewStub(channel_)));
}

// NOLINTNEXTLINE(bugprone-exception-escape): only if its own log file has vanished.
Server::~Server() {
  // An idle channel answers the server's goodbye only when gRPC next polls it, seconds later.
  replaced_stubs_.clear();
  database_.reset();
  admin_.reset();
  channel_.reset();
  // Only if it is stopped. LeakSanitizer stops the threads of a server that is ending, and would
  // wait for ever for a stop that SIGCONT has undone.
  std::string status;
  std::getline(std::ifstream("/proc/" + std::to_string(process_.pid()) + "/stat"), status);
  if (status.find(") T ") != std::string::npos) process_.Signal(SIGCONT);
  process_.Signal(SIGTERM);
  const std::optional<int> exit_code = process_.Wait(45s);  // past the default shutdown limit
  if (!exit_code) {
    ADD_FAILURE() << "the server did not stop on SIGTERM";
  } else if (*exit_code > 128 ? !killed_ : *exit_code != 0 && !exit_reported_) {
    ADD_FAILURE() << "the server ended with code " << *exit_code;
  }
  const std::string log = Log();
  if (SanitizerSpoke(log)) ADD_FAILURE() << "a sanitizer reported on the server";
  if (testing::Test::HasFailure() || std::uncaught_exceptions() > 0) {
    std::cerr << "The end of the server's log:\n"
              << log.substr(log.size() - std::min(log.size(), kPrintedLogBytes));
  }
}

LogEvent Server::AwaitEvent(const std::string& name) {
  const bool settled =
      Eventually([&] { return !Events(name).empty() || !process_.Running(); }, 1min);
  const std::vector<LogEvent> events = Events(name);
  if (events.empty()) {
    throw std::runtime_error(std::string("the server ") + (settled ? "ended" : "hung") +
                             " before \"" + name + "\":\n" + Log());
  }
  return events.front();
}

std::shared_ptr<grpc::Channel> Server::NewChannel(Retries retries) const {
  constexpr const char* kRetryPolicy = R"({"methodConfig": [{"name": [{}], "retryPolicy": {
    "maxAttempts": 4, "initialBackoff": "0.01s", "maxBackoff": "0.01s", "backoffMultiplier": 1,
    "retryableStatusCodes": ["UNKNOWN", "INVALID_ARGUMENT", "DEADLINE_EXCEEDED", "NOT_FOUND",
      "ALREADY_EXISTS", "PERMISSION_DENIED", "RESOURCE_EXHAUSTED", "FAILED_PRECONDITION", "ABORTED",
      "OUT_OF_RANGE", "UNIMPLEMENTED", "INTERNAL", "UNAVAILABLE", "DATA_LOSS", "UNAUTHENTICATED"]
  }}]})";
  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  arguments.SetInt(GRPC_ARG_ENABLE_RETRIES, retries == Retries::kByPolicy ? 1 : 0);
  if (retries == Retries::kByPolicy) arguments.SetServiceConfigJSON(kRetryPolicy);
  const std::string scheme = address_.starts_with('[')      ? "ipv6:"
                             : address_.starts_with("127.") ? "ipv4:"
                                                            : "";
  std::vector<std::unique_ptr<grpc::experimental::ClientInterceptorFactoryInterface>> adders;
  if (!token_.empty()) adders.push_back(std::make_unique<TokenAdder>(token_));
  return grpc::experimental::CreateCustomChannelWithInterceptors(
      scheme + address_,
      authority_.empty() ? grpc::InsecureChannelCredentials() : grpc::SslCredentials({authority_}),
      arguments, std::move(adders));
}

v1::HealthResponse Server::Health() const {
  return Ask(database(), &v1::DatabaseService::Stub::Health);
}

v1::StatsResponse Server::Stats() const {
  return Ask(database(), &v1::DatabaseService::Stub::Stats);
}

bool Server::WaitForState(v1::LifecycleState state, std::chrono::nanoseconds bound) const {
  return Eventually([&] { return Health().state() == state; }, bound);
}

std::string Server::Metrics() const {
  return HttpGet(std::stoi(metrics_address_.substr(metrics_address_.rfind(':') + 1)), "/metrics");
}

std::optional<double> Server::Metric(const std::string& series) const {
  const std::set<std::string> wanted = NameAndLabels(series);
  std::istringstream lines(Metrics());
  for (std::string line; std::getline(lines, line);) {
    const std::size_t space = line.rfind(' ');
    if (!line.starts_with('#') && NameAndLabels(line.substr(0, space)) == wanted) {
      return std::stod(line.substr(space + 1));
    }
  }
  return std::nullopt;
}

bool Server::WaitForLog(const std::string& name, int count, std::chrono::nanoseconds bound) const {
  return Eventually([&] { return std::ssize(Events(name)) >= count; }, bound);
}

void Server::Signal(int signal) {
  killed_ = killed_ || signal == SIGKILL;
  process_.Signal(signal);
}

std::optional<int> Server::Wait(std::chrono::nanoseconds bound) {
  const std::optional<int> exit_code = process_.Wait(bound);
  exit_reported_ = exit_code.has_value();
  return exit_code;
}

Finished RunServerToEnd(const Variables& environment, const std::vector<std::string>& arguments) {
  Finished finished = RunToEnd(ServerCommand({.arguments = arguments}), OnFreePorts(environment));
  if (finished.exit_code > 128 || SanitizerSpoke(finished.err)) {
    ADD_FAILURE() << "the server crashed: " << finished;
  }
  return finished;
}

}  // namespace pgkeel::test
