// Reads a client's address, which is a list of gRPC targets.
#ifndef PGKEEL_CLIENT_LIBRARY_TARGET_H_
#define PGKEEL_CLIENT_LIBRARY_TARGET_H_

#include <optional>
#include <string>
#include <vector>

namespace pgkeel::inline client_library {

// The "host:port" of a driver's URL, "pgkeel://host:port", or else the text as it is. A URL with a
// token or options stays too, since to drop them could mean a connection without TLS.
std::string WithoutScheme(const std::string& target);

// Never empty.
std::vector<std::string> TargetsOf(const std::string& address);

// The same, but with each address of an "ipv4:" or "ipv6:" target as a target of its own.
std::vector<std::string> SingleTargetsOf(const std::string& address);

struct HostAndPort {
  std::string host;  // without brackets
  std::string port;
  std::string name_server;  // of "dns://server/host:port"; otherwise empty
};

// Nothing for a target that names no host, such as "unix:/run/pgkeel.sock".
std::optional<HostAndPort> HostAndPortOf(const std::string& target);

bool IsIpAddress(const std::string& host);

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_CLIENT_LIBRARY_TARGET_H_
