// Reads and classifies the addresses that the server listens on.
#ifndef PGKEEL_SERVER_CONFIG_LISTEN_ADDRESS_H_
#define PGKEEL_SERVER_CONFIG_LISTEN_ADDRESS_H_

#include <optional>
#include <string_view>

#include "server/config/config.h"

namespace pgkeel {

// Reads "127.0.0.1:50051", "localhost:0" or "[::1]:50051".
std::optional<ListenAddress> ParseListenAddress(std::string_view text);

// Decided without a name lookup, so "localhost" is the only name that counts.
bool IsLoopback(const ListenAddress& address);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CONFIG_LISTEN_ADDRESS_H_
