// Makes a Client for each replica behind a Client's address.
#include <algorithm>
#include <optional>
#include <utility>

#include "absl/strings/str_join.h"
#include "client/library/call.h"
#include "client/library/channel.h"
#include "client/library/name_lookup.h"
#include "client/library/retry.h"
#include "client/library/target.h"
#include "pgkeel/client.h"

namespace pgkeel::inline client_library {
namespace {

// Connects, and sends nothing.
bool AnyConnects(ClientOptions options, const std::vector<std::string>& addresses,
                 const CallOptions& call) {
  options.address = absl::StrJoin(addresses, ",");
  return Call::Open(std::make_shared<Channel>(std::move(options)), Method::kHealth, call).ok();
}

// A name with addresses of both families, as localhost often is, has each replica twice, and a
// replica may listen on only one of the two.
const std::vector<std::string>& OneFamily(const HostAddresses& found, const ClientOptions& options,
                                          const Attempts& clock, const std::stop_token& stop) {
  if (found.ipv4.empty()) return found.ipv6;
  const auto connects = [&](const std::vector<std::string>& addresses) {
    return AnyConnects(options, addresses, {.timeout = clock.TimeLeft(), .stop = stop});
  };
  return !found.ipv6.empty() && !connects(found.ipv4) && connects(found.ipv6) ? found.ipv6
                                                                              : found.ipv4;
}

}  // namespace

std::vector<Client::Replica> Client::Replicas(const CallOptions& options) const {
  const ClientOptions& own = channel_->options();
  const Attempts clock(own.retry, options);
  const std::chrono::nanoseconds limit =
      std::min(own.connect_timeout, options.timeout.value_or(own.connect_timeout));

  struct Entry {
    std::string name;
    ClientOptions options;
    std::optional<NameLookup> lookup;
  };
  std::vector<Entry> entries;
  for (std::string& name : SingleTargetsOf(own.address)) {
    Entry& entry = entries.emplace_back(Entry{.name = std::move(name), .options = own});
    const std::optional<HostAndPort> target = HostAndPortOf(entry.name);
    if (!target.has_value()) continue;
    entry.lookup.emplace(*target);
    // Otherwise TLS would look for the replica's IP address in its certificate.
    std::optional<TlsOptions>& tls = entry.options.tls;
    if (tls.has_value() && tls->server_name.empty() && !IsIpAddress(target->host)) {
      tls->server_name = target->host;
    }
  }

  std::vector<Replica> replicas;
  const auto add = [&](Entry& entry, const std::string& address) {
    if (std::ranges::count(replicas, address, &Replica::address) > 0) return;
    entry.options.address = address;
    replicas.push_back({.name = entry.name, .address = address, .client = Client(entry.options)});
  };
  for (Entry& entry : entries) {
    if (!entry.lookup.has_value()) {
      add(entry, entry.name);
    } else if (const auto found = entry.lookup->Wait(limit, options.stop); found.ok()) {
      for (const std::string& address : OneFamily(*found, entry.options, clock, options.stop)) {
        add(entry, address);
      }
    } else {
      replicas.push_back({.name = entry.name, .address = entry.name, .client = found.failure()});
    }
  }
  return replicas;
}

}  // namespace pgkeel::inline client_library
