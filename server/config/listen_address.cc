#include "server/config/listen_address.h"

#include <arpa/inet.h>
#include <netinet/in.h>

#include <algorithm>
#include <cstdint>
#include <string>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "text/number.h"

namespace pgkeel {
namespace {

std::optional<in_addr> AsIpv4(const std::string& host) {
  in_addr address{};
  if (inet_pton(AF_INET, host.c_str(), &address) != 1) return std::nullopt;
  return address;
}

std::optional<in6_addr> AsIpv6(const std::string& host) {
  in6_addr address{};
  if (!host.starts_with('[') || !host.ends_with(']') ||
      inet_pton(AF_INET6, host.substr(1, host.size() - 2).c_str(), &address) != 1) {
    return std::nullopt;
  }
  return address;
}

bool IsHostName(const std::string& host) {
  return std::ranges::any_of(host, absl::ascii_isalpha) && std::ranges::all_of(host, [](char c) {
           return absl::ascii_isalnum(c) || c == '.' || c == '-' || c == '_';
         });
}

}  // namespace

std::optional<ListenAddress> ParseListenAddress(std::string_view text) {
  const std::size_t colon = text.rfind(':');
  if (colon == std::string_view::npos) return std::nullopt;
  const std::string host(text.substr(0, colon));
  if (!AsIpv4(host) && !AsIpv6(host) && !IsHostName(host)) return std::nullopt;

  const auto port = ParseNumber<std::uint16_t>(text.substr(colon + 1));
  if (!port.has_value()) return std::nullopt;
  return ListenAddress{.host = host, .port = *port};
}

bool IsLoopback(const ListenAddress& address) {
  if (const auto ipv4 = AsIpv4(address.host)) return ntohl(ipv4->s_addr) >> 24 == IN_LOOPBACKNET;
  if (const auto ipv6 = AsIpv6(address.host)) return IN6_IS_ADDR_LOOPBACK(&*ipv6);
  return absl::EqualsIgnoreCase(address.host, "localhost");
}

}  // namespace pgkeel
