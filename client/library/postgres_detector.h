// Tells when the address that was given for pgkeel is PostgreSQL's own.
#ifndef PGKEEL_CLIENT_LIBRARY_POSTGRES_DETECTOR_H_
#define PGKEEL_CLIENT_LIBRARY_POSTGRES_DETECTOR_H_

#include <atomic>
#include <chrono>
#include <string>

namespace pgkeel::inline client_library {

// To gRPC, PostgreSQL looks like any server that hangs up. So this connects once more to the peer
// that hung up, and sends the eight bytes with which a PostgreSQL client begins. Safe on any
// thread.
class PostgresDetector {
 public:
  // `error` is gRPC's, for a connection that failed. Blocks for at most `limit`. After the first
  // peer that is something else it asks no more, so that an outage costs no extra connections.
  bool Finds(const std::string& error, std::chrono::nanoseconds limit);

 private:
  std::atomic<bool> ruled_out_ = false;
};

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_CLIENT_LIBRARY_POSTGRES_DETECTOR_H_
