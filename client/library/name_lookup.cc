#include "client/library/name_lookup.h"

#include <google/protobuf/util/time_util.h>
#include <netdb.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <condition_variable>
#include <cstdint>
#include <mutex>
#include <optional>
#include <thread>
#include <utility>

#include "client/library/local_failure.h"
#include "client/library/retry.h"
#include "text/duration.h"
#include "text/number.h"
#include "text/utf8.h"

namespace pgkeel::inline client_library {
namespace {

v1::Failure LookupFailure(const HostAndPort& target, v1::FailureCode code, const std::string& cause,
                          std::string suggestion) {
  v1::Failure failure =
      MakeFailure(code, v1::OUTCOME_NOT_EXECUTED,
                  "Cannot look up the name '" + Printable(target.host) + "': " + cause + ".",
                  std::move(suggestion));
  failure.set_retryable(code == v1::FAILURE_CODE_CONNECTION_FAILED);
  return failure;
}

Expected<HostAddresses> AskResolver(const HostAndPort& target) {
  const addrinfo hints{.ai_socktype = SOCK_STREAM};
  addrinfo* first = nullptr;
  int error = getaddrinfo(target.host.c_str(), nullptr, &hints, &first);
  HostAddresses addresses;
  if (error == 0) {
    for (const addrinfo* entry = first; entry != nullptr && error == 0; entry = entry->ai_next) {
      std::array<char, NI_MAXHOST> digits{};
      error = getnameinfo(entry->ai_addr, entry->ai_addrlen, digits.data(), digits.size(), nullptr,
                          0, NI_NUMERICHOST);
      const std::string host = digits.data();
      if (entry->ai_family == AF_INET6) {
        addresses.ipv6.push_back("[" + host + "]:" + target.port);
      } else {
        addresses.ipv4.push_back(host + ":" + target.port);
      }
    }
    freeaddrinfo(first);
  }
  if (error != 0) {
    return LookupFailure(target, v1::FAILURE_CODE_CONNECTION_FAILED, gai_strerror(error),
                         "Check the address, and this machine's name service.");
  }
  std::ranges::sort(addresses.ipv4);
  std::ranges::sort(addresses.ipv6);
  return addresses;
}

}  // namespace

struct NameLookup::Answer {
  std::mutex mutex;
  std::condition_variable_any arrived;
  std::optional<Expected<HostAddresses>> addresses;
};

NameLookup::NameLookup(HostAndPort target)
    : target_(std::move(target)), answer_(std::make_shared<Answer>()) {
  if (!target_.name_server.empty()) {
    answer_->addresses = LookupFailure(
        target_, v1::FAILURE_CODE_INVALID_REQUEST,
        "only this machine's own name service can be asked",
        "Leave the name server out, as in dns:///host:port, or list the replicas' addresses.");
  } else if (ParseNumber<std::uint16_t>(target_.port).value_or(0) == 0) {
    answer_->addresses =
        LookupFailure(target_, v1::FAILURE_CODE_INVALID_REQUEST,
                      "its port is not a number from 1 to 65535", "Give host:port.");
  } else if (IsIpAddress(target_.host)) {
    answer_->addresses = AskResolver(target_);
  } else {
    // getaddrinfo cannot be interrupted, so joining this thread would be a wait without a bound.
    // It owns all that it touches, and ends when the resolver gives up.
    std::thread([wanted = target_, answer = answer_] {
      Expected<HostAddresses> addresses = AskResolver(wanted);
      const std::scoped_lock lock(answer->mutex);
      answer->addresses = std::move(addresses);
      answer->arrived.notify_all();
    }).detach();
  }
}

Expected<HostAddresses> NameLookup::Wait(std::chrono::nanoseconds limit,
                                         const std::stop_token& stop) const {
  Expected<HostAddresses> addresses = AwaitAnswer(limit, stop);
  if (addresses.ok()) return addresses;
  v1::Failure failure = addresses.failure();
  const std::chrono::nanoseconds took = std::chrono::steady_clock::now() - started_;
  *failure.mutable_duration() =
      google::protobuf::util::TimeUtil::NanosecondsToDuration(took.count());
  return failure;
}

Expected<HostAddresses> NameLookup::AwaitAnswer(std::chrono::nanoseconds limit,
                                                const std::stop_token& stop) const {
  std::unique_lock lock(answer_->mutex);
  const std::optional<Expected<HostAddresses>>& addresses = answer_->addresses;
  answer_->arrived.wait_until(lock, stop, started_ + Bounded(limit),
                              [&] { return addresses.has_value(); });
  if (addresses.has_value()) return *addresses;
  if (stop.stop_requested()) {
    return LookupFailure(target_, v1::FAILURE_CODE_CANCELLED, "the call was cancelled",
                         "Repeat it if it is still wanted.");
  }
  return LookupFailure(target_, v1::FAILURE_CODE_CONNECTION_FAILED,
                       "no answer in " + FormatDuration(Bounded(limit)),
                       "Check this machine's name service, or list the replicas' addresses.");
}

}  // namespace pgkeel::inline client_library
