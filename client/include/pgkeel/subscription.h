// The notifications of some channels.
#ifndef PGKEEL_SUBSCRIPTION_H_
#define PGKEEL_SUBSCRIPTION_H_

#include <chrono>
#include <memory>
#include <optional>

#include "pgkeel/expected.h"
#include "pgkeel/v1/listen.pb.h"

namespace pgkeel::inline client_library {

// After a broken stream or a drain it subscribes again, for as long as that takes, and then reports
// a gap. Destroying it unsubscribes. For one thread at a time; it may outlive its Client.
class Subscription {
 public:
  Subscription(Subscription&& other) noexcept;
  Subscription& operator=(Subscription&& other) noexcept;
  ~Subscription();

  // The next notification or gap, or an event that is neither once `wait` has passed. An attempt
  // to subscribe again may run past `wait`. A failure is final: the stop token fired, or the
  // service refuses this caller or these channels.
  Expected<v1::ListenResponse> Next(
      std::chrono::nanoseconds wait = std::chrono::nanoseconds::max());

  // The latest failure, while the subscription is broken.
  const std::optional<v1::Failure>& interruption() const;

 private:
  friend class Client;
  class State;

  explicit Subscription(std::unique_ptr<State> state);

  std::unique_ptr<State> state_;
};

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_SUBSCRIPTION_H_
