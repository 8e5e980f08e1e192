#include "client/library/channel.h"

#include <grpcpp/channel.h>
#include <grpcpp/create_channel.h>
#include <grpcpp/security/credentials.h>

#include <algorithm>
#include <random>
#include <utility>

#include "client/library/multiplexer.h"
#include "client/library/target.h"

namespace pgkeel::inline client_library {
namespace {

constexpr std::chrono::seconds kRefreshInterval(1);
constexpr int kReadAheadBytes = 4 << 20;

std::vector<Link> LinksOf(const std::string& addresses) {
  std::vector<Link> links;
  for (std::string& target : TargetsOf(addresses)) links.push_back({.address = std::move(target)});
  return links;
}

bool IsIn(const Link& link, grpc_connectivity_state state) {
  return link.connection != nullptr && link.connection->GetState(false) == state;
}

}  // namespace

Channel::Channel(ClientOptions options)
    : options_(std::move(options)),
      links_(LinksOf(options_.address)),
      multiplexer_(std::make_unique<Multiplexer>(*this)) {
  // Or every short-lived process would call the first address.
  if (options_.round_robin) turn_ = std::random_device()() % links_.size();
}

Channel::~Channel() = default;

Expected<Routes> Channel::Get(Turn turn) {
  const std::scoped_lock lock(mutex_);
  if (const Expected<void> usable = RefreshCredentials(); !usable.ok()) return usable.failure();
  const auto is_ready = [](const Link& link) { return IsIn(link, GRPC_CHANNEL_READY); };
  const bool any_ready = std::ranges::any_of(links_, is_ready);
  for (Link& link : links_) {
    // With nowhere else to go, a connection that failed is replaced rather than left to gRPC's
    // backoff, so that the first call after the service is back succeeds.
    if (link.connection == nullptr || (!any_ready && IsIn(link, GRPC_CHANNEL_TRANSIENT_FAILURE))) {
      link.connection = Connect(link.address);
    }
  }
  Routes routes{.links = links_, .credentials = credentials_, .stale = stale_};
  if (links_.size() == 1) return routes;

  std::ranges::rotate(routes.links, routes.links.begin() + turn_);
  // The turn moves on from the link that will serve, so that the share of one that is down is
  // spread over the rest.
  const auto ready = std::ranges::find_if(routes.links, is_ready);
  if (ready != routes.links.end()) turn_ += ready - routes.links.begin();
  turn_ = (turn_ + (options_.round_robin && turn == Turn::kTake ? 1 : 0)) % links_.size();
  return routes;
}

void Channel::Distrust(const std::shared_ptr<grpc::Channel>& connection) {
  const std::scoped_lock lock(mutex_);
  for (Link& link : links_) {
    if (link.connection == connection) link.connection.reset();
  }
}

Expected<void> Channel::RefreshCredentials() {
  const auto now = std::chrono::steady_clock::now();
  if (credentials_ != nullptr && now < next_refresh_) return {};
  next_refresh_ = now + kRefreshInterval;
  Expected<Credentials> loaded = LoadCredentials(options_);
  if (!loaded.ok()) {
    if (credentials_ == nullptr) return loaded.failure();
    stale_ = loaded.failure().message();  // as halfway through a rotation: the old ones stay
    return {};
  }
  stale_.clear();
  if (credentials_ != nullptr && credentials_->pem != loaded->pem) {
    for (Link& link : links_) link.connection.reset();  // running calls keep theirs
  }
  credentials_ = std::make_shared<const Credentials>(*std::move(loaded));
  return {};
}

std::shared_ptr<grpc::Channel> Channel::Connect(const std::string& address) const {
  grpc::ChannelArguments arguments;
  arguments.SetMaxReceiveMessageSize(-1);  // the service's own limit holds
  arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  // gRPC mistakes a slow reader for a long network path, and keeps widening its window: a large
  // stream would pile up here instead of waiting in PostgreSQL. The fixed window is the stream's
  // only: without its probe gRPC 1.51 leaves the connection's at 64 KiB, and has no setting for it.
  arguments.SetInt(GRPC_ARG_HTTP2_BDP_PROBE, options_.adaptive_window ? 1 : 0);
  arguments.SetInt(GRPC_ARG_HTTP2_STREAM_LOOKAHEAD_BYTES, kReadAheadBytes);
  // A retry policy published in DNS could send a write twice.
  arguments.SetInt(GRPC_ARG_SERVICE_CONFIG_DISABLE_RESOLUTION, 1);
  if (options_.round_robin) arguments.SetLoadBalancingPolicyName("round_robin");
  // By gRPC's defaults a restarted replica could go unused for minutes.
  arguments.SetInt(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, 200);
  arguments.SetInt(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, 2000);
  arguments.SetInt(GRPC_ARG_DNS_MIN_TIME_BETWEEN_RESOLUTIONS_MS, 2000);
  if (!options_.tls.has_value()) {
    return grpc::CreateCustomChannel(address, grpc::InsecureChannelCredentials(), arguments);
  }
  if (!options_.tls->server_name.empty()) {
    arguments.SetSslTargetNameOverride(options_.tls->server_name);
  }
  const Credentials::Pem& pem = credentials_->pem;
  return grpc::CreateCustomChannel(address,
                                   grpc::SslCredentials({.pem_root_certs = pem.authorities,
                                                         .pem_private_key = pem.key,
                                                         .pem_cert_chain = pem.certificate}),
                                   arguments);
}

}  // namespace pgkeel::inline client_library
