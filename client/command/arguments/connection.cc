#include "client/command/arguments/connection.h"

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <string_view>
#include <utility>
#include <vector>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_join.h"
#include "absl/strings/str_split.h"
#include "client/library/target.h"
#include "text/given_value.h"
#include "text/number.h"

namespace pgkeel::command {
namespace {

std::string Variable(const char* name) {
  const char* const value = std::getenv(name);  // NOLINT(concurrency-mt-unsafe): see the header
  return value != nullptr ? value : "";
}

// gRPC would take a bare host to mean port 443, and a URL to be a host's name.
bool IsAddress(const std::string& address) {
  if (address.starts_with("unix:") || address.starts_with("dns:/")) return true;
  const std::size_t colon = address.rfind(':');
  if (colon == std::string::npos || colon == 0 ||
      address.find_first_of("/@ ") != std::string::npos ||
      (address.find(':') != colon && address[colon - 1] != ']')) {
    return false;
  }
  return ParseNumber<std::uint16_t>(address.substr(colon + 1)).value_or(0) > 0;
}

bool UsesTheDatabase(Action action) {
  return action == Action::kQuery || action == Action::kScript || action == Action::kCopyIn ||
         action == Action::kCopyOut || action == Action::kListen;
}

bool ReachesEveryReplica(Action action) {
  return action == Action::kTop || action == Action::kCalls || action == Action::kCancel ||
         action == Action::kPause || action == Action::kResume || action == Action::kCallers ||
         action == Action::kConfig || action == Action::kReload;
}

// These change one replica or speak of it alone, and a dead letter's id means nothing elsewhere.
bool NeedsOneReplica(Action action) {
  return !UsesTheDatabase(action) && !ReachesEveryReplica(action) && action != Action::kGetWrite &&
         action != Action::kHealth && action != Action::kStats;
}

absl::StatusOr<std::string> Addresses(const std::string& origin, const std::string& text,
                                      Action action) {
  std::vector<std::string> addresses = absl::StrSplit(text, ',');
  for (std::string& address : addresses) {
    address = WithoutScheme(std::string(absl::StripAsciiWhitespace(address)));
    if (absl::StrContains(address, "pgkeel://")) {
      return absl::InvalidArgumentError(
          origin +
          ": a URL may have only a host and a port here; give the rest as options, such as "
          "--token-file, --tls and --set");
    }
  }
  if (!std::ranges::all_of(addresses, IsAddress)) {
    // The value is not quoted: it may be a database URL with a password.
    return absl::InvalidArgumentError(
        origin + ": expected pgkeel-server's host:port, such as 127.0.0.1:50051");
  }
  if (addresses.size() > 1 && NeedsOneReplica(action)) {
    return absl::InvalidArgumentError(
        origin + ": this subcommand acts on one replica; give that one's address alone");
  }
  return absl::StrJoin(addresses, ",");
}

// Where a process on the same machine finds the server's plain health listener, if it has one.
std::string HealthListener() {
  std::string listen = Variable("PGKEEL_HEALTH_LISTEN");
  absl::StripAsciiWhitespace(&listen);
  if (absl::AsciiStrToLower(listen) == "off") return "";
  // gRPC's IPv6 wildcard takes IPv4 too, and ::1 is often missing in a container.
  for (const std::string_view wildcard : {"0.0.0.0:", "[::]:"}) {
    if (listen.starts_with(wildcard)) return "127.0.0.1:" + listen.substr(wildcard.size());
  }
  return listen;
}

absl::Status ResolveTls(ConnectionFlags& flags, ClientOptions& client) {
  bool implied = false;
  for (const auto& [value, variable] :
       {std::pair(&flags.tls.ca_file, "PGKEEL_CLIENT_CA_FILE"),
        std::pair(&flags.tls.cert_file, "PGKEEL_CLIENT_CERT_FILE"),
        std::pair(&flags.tls.key_file, "PGKEEL_CLIENT_KEY_FILE"),
        std::pair(&flags.tls.server_name, "PGKEEL_CLIENT_SERVER_NAME")}) {
    if (value->empty()) *value = Variable(variable);
    implied = implied || !value->empty();
  }
  const std::string wanted = absl::AsciiStrToLower(Variable("PGKEEL_CLIENT_TLS"));
  const bool on = wanted == "true" || wanted == "1" || wanted == "yes" || wanted == "on";
  const bool off = wanted == "false" || wanted == "0" || wanted == "no" || wanted == "off";
  if (!on && !off && !wanted.empty()) {
    return absl::InvalidArgumentError("PGKEEL_CLIENT_TLS: expected true or false");
  }
  if (flags.tls.cert_file.empty() != flags.tls.key_file.empty()) {
    return absl::InvalidArgumentError(
        "a client certificate needs both --cert-file ($PGKEEL_CLIENT_CERT_FILE) and --key-file "
        "($PGKEEL_CLIENT_KEY_FILE)");
  }
  for (std::string* path : {&flags.tls.ca_file, &flags.tls.cert_file, &flags.tls.key_file}) {
    *path = UserPath(*path);
  }
  if (flags.use_tls || on || implied) client.tls = std::move(flags.tls);
  return absl::OkStatus();
}

absl::Status ResolveToken(const ConnectionFlags& flags, ClientOptions& client) {
  const bool from_flags = !flags.token.empty() || !flags.token_file.empty();
  client.token = from_flags ? flags.token : Variable("PGKEEL_TOKEN");
  client.token_file = UserPath(from_flags ? flags.token_file : Variable("PGKEEL_TOKEN_FILE"));
  if (client.token.empty() || client.token_file.empty()) return absl::OkStatus();
  return absl::InvalidArgumentError(from_flags ? "give --token or --token-file, not both"
                                               : "set PGKEEL_TOKEN or PGKEEL_TOKEN_FILE, not both");
}

}  // namespace

std::string UserPath(const std::string& path) { return ResolvePath(path, Variable("HOME")); }

void AddCredentialOptions(OptionTable& options, CLI::App& app, ConnectionFlags& flags) {
  const char* const group = "Credentials";
  options
      .AddText(app, "--token-file", "FILE", "A file with a bearer token ($PGKEEL_TOKEN_FILE)",
               flags.token_file)
      ->group(group);
  options
      .AddText(app, "--token", "TOKEN",
               "The token itself, which other users can see; prefer $PGKEEL_TOKEN", flags.token)
      ->group(group);
  options
      .AddFlag(app, "--tls", "Use TLS, as each of the next four implies ($PGKEEL_CLIENT_TLS)",
               flags.use_tls)
      ->group(group);
  options
      .AddText(app, "--ca-file", "FILE",
               "Trust these authorities, not the system's ($PGKEEL_CLIENT_CA_FILE)",
               flags.tls.ca_file)
      ->group(group);
  options
      .AddText(app, "--cert-file", "FILE", "A client certificate ($PGKEEL_CLIENT_CERT_FILE)",
               flags.tls.cert_file)
      ->group(group);
  options
      .AddText(app, "--key-file", "FILE", "Its private key ($PGKEEL_CLIENT_KEY_FILE)",
               flags.tls.key_file)
      ->group(group);
  options
      .AddText(app, "--server-name", "NAME",
               "The name in the service's certificate ($PGKEEL_CLIENT_SERVER_NAME)",
               flags.tls.server_name)
      ->group(group);
}

absl::StatusOr<ClientOptions> ResolveConnection(ConnectionFlags flags, Action action) {
  ClientOptions client;
  // Pages of a list and samples of a watch must all come from one replica.
  client.round_robin = UsesTheDatabase(action);

  const bool to_health_listener =
      action == Action::kProbe && flags.address.empty() && !HealthListener().empty();
  std::string origin = "--address";
  if (flags.address.empty()) {
    origin = to_health_listener ? "PGKEEL_HEALTH_LISTEN" : "PGKEEL_ADDRESS";
    flags.address = to_health_listener ? HealthListener() : Variable("PGKEEL_ADDRESS");
  }
  if (!flags.address.empty()) {
    absl::StatusOr<std::string> addresses = Addresses(origin, flags.address, action);
    if (!addresses.ok()) return addresses.status();
    client.address = *std::move(addresses);
  }
  absl::Status status = to_health_listener ? absl::OkStatus() : ResolveTls(flags, client);
  if (status.ok() && action != Action::kProbe) status = ResolveToken(flags, client);
  if (!status.ok()) return status;
  return client;
}

}  // namespace pgkeel::command
