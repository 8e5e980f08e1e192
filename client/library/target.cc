#include "client/library/target.h"

#include <arpa/inet.h>

#include <algorithm>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_split.h"
#include "absl/strings/strip.h"

namespace pgkeel::inline client_library {
namespace {

// These two kinds of target have commas of their own.
bool ListsAddresses(const std::string& address) {
  return address.starts_with("ipv4:") || address.starts_with("ipv6:");
}

}  // namespace

std::string WithoutScheme(const std::string& target) {
  absl::string_view rest = target;
  if (!absl::ConsumePrefix(&rest, "pgkeel://") &&
      !absl::ConsumePrefix(&rest, "postgresql+pgkeel://")) {
    return target;
  }
  absl::ConsumeSuffix(&rest, "/");
  if (rest.empty() || rest.find_first_of("/@?#") != absl::string_view::npos) return target;
  const bool has_port = absl::StrContains(rest, ":") && !absl::EndsWith(rest, "]");
  return std::string(rest) + (has_port ? "" : ":50051");
}

std::vector<std::string> TargetsOf(const std::string& address) {
  std::vector<std::string> targets;
  if (!ListsAddresses(address)) {
    for (const absl::string_view part : absl::StrSplit(address, ',', absl::SkipWhitespace())) {
      targets.push_back(WithoutScheme(std::string(absl::StripAsciiWhitespace(part))));
    }
  }
  if (targets.empty()) targets.push_back(address);
  return targets;
}

std::vector<std::string> SingleTargetsOf(const std::string& address) {
  if (!ListsAddresses(address)) return TargetsOf(address);
  const std::size_t first = address.find_first_not_of('/', address.find(':') + 1);
  return first == std::string::npos ? TargetsOf(address) : TargetsOf(address.substr(first));
}

std::optional<HostAndPort> HostAndPortOf(const std::string& target) {
  HostAndPort parts{.port = "443"};  // as gRPC assumes
  absl::string_view rest = target;
  if (absl::ConsumePrefix(&rest, "dns:")) {
    if (absl::ConsumePrefix(&rest, "//")) {
      parts.name_server = std::string(rest.substr(0, rest.find('/')));
      rest.remove_prefix(parts.name_server.size());
    }
    absl::ConsumePrefix(&rest, "/");
  } else if (target.starts_with("unix:") || target.starts_with("unix-abstract:") ||
             absl::StrContains(target, ":/")) {
    return std::nullopt;
  }
  const bool has_port = absl::StartsWith(rest, "[") ? absl::StrContains(rest, "]:")
                                                    : std::ranges::count(rest, ':') == 1;
  if (has_port) {
    const std::size_t colon = rest.rfind(':');
    parts.port = std::string(rest.substr(colon + 1));
    rest = rest.substr(0, colon);
  }
  if (absl::ConsumePrefix(&rest, "[")) absl::ConsumeSuffix(&rest, "]");
  parts.host = std::string(rest);
  return parts;
}

bool IsIpAddress(const std::string& host) {
  in_addr ignored{};
  return absl::StrContains(host, ":") || inet_pton(AF_INET, host.c_str(), &ignored) == 1;
}

}  // namespace pgkeel::inline client_library
