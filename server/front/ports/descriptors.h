// How the process's file descriptors are divided between its two kinds of client.
#ifndef PGKEEL_SERVER_FRONT_PORTS_DESCRIPTORS_H_
#define PGKEEL_SERVER_FRONT_PORTS_DESCRIPTORS_H_

#include <cstddef>

#include "server/config/config.h"

namespace pgkeel {

// What a plaintext gRPC connection takes, mostly for its read buffer. TLS doubles it.
inline constexpr std::size_t kGrpcConnectionBytes = std::size_t{32} << 10;

struct ClientDescriptors {
  std::size_t grpc = 0;  // no more than a quarter of the memory budget has room for
  std::size_t postgres = 0;
};

// Also raises the soft limit as far as the hard one allows.
ClientDescriptors DivideDescriptors(const Config& config);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_PORTS_DESCRIPTORS_H_
