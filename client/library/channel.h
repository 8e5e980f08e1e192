// The connections to the service's replicas, shared by a client's calls.
#ifndef PGKEEL_CLIENT_LIBRARY_CHANNEL_H_
#define PGKEEL_CLIENT_LIBRARY_CHANNEL_H_

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "client/library/credentials.h"
#include "client/library/postgres_detector.h"
#include "pgkeel/expected.h"
#include "pgkeel/options.h"

namespace grpc {
class Channel;
}  // namespace grpc

namespace pgkeel::inline client_library {

// One of the client's addresses. gRPC balances over whatever its name resolves to.
struct Link {
  std::string address;
  std::shared_ptr<grpc::Channel> connection;
};

// What a call needs to reach the service.
struct Routes {
  std::vector<Link> links;  // in the order to try them
  std::shared_ptr<const Credentials> credentials;
  std::string stale;  // why the credentials could not be read again, if they could not
};

class Multiplexer;

class Channel {
 public:
  // Whether the next call is to start with another link.
  enum class Turn : std::uint8_t { kTake, kLeave };

  explicit Channel(ClientOptions options);
  ~Channel();

  const ClientOptions& options() const { return options_; }
  PostgresDetector& postgres_detector() { return postgres_detector_; }
  Multiplexer& multiplexer() { return *multiplexer_; }

  // Fails if the credentials have never been usable.
  Expected<Routes> Get(Turn turn = Turn::kTake);

  // Makes later calls connect afresh. TCP can take minutes to notice a dead path by itself.
  void Distrust(const std::shared_ptr<grpc::Channel>& connection);

 private:
  Expected<void> RefreshCredentials();
  std::shared_ptr<grpc::Channel> Connect(const std::string& address) const;

  const ClientOptions options_;
  PostgresDetector postgres_detector_;
  std::mutex mutex_;
  std::vector<Link> links_;
  std::size_t turn_ = 0;  // the link that is tried first
  std::shared_ptr<const Credentials> credentials_;
  std::string stale_;
  std::chrono::steady_clock::time_point next_refresh_;
  std::unique_ptr<Multiplexer> multiplexer_;  // last, since its thread uses the rest
};

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_CLIENT_LIBRARY_CHANNEL_H_
