// What all of a FaultProxy's connections share: the faults to come and the traffic so far.
#ifndef PGKEEL_TESTS_SUPPORT_PROXY_PLAN_H_
#define PGKEEL_TESTS_SUPPORT_PROXY_PLAN_H_

#include <array>
#include <chrono>
#include <cstddef>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "tests/support/fault_proxy.h"

namespace pgkeel::test {

template <typename T>
class ByDirection {
 public:
  T& operator[](Direction direction) { return values_[static_cast<std::size_t>(direction)]; }

 private:
  std::array<T, 2> values_{};
};

// The messages of one direction.
class MessageLog {
 public:
  void Add(char type, std::string_view payload);
  int Count(char type, const std::string& containing) const;
  std::vector<std::string> Payloads(char type) const;

 private:
  std::map<char, int> counts_;
  std::vector<std::pair<char, std::string>> payloads_;
  std::size_t bytes_ = 0;
};

struct ProxyPlan {
  // Logs a message, and returns the fault that it triggers.
  std::optional<Fault> Observe(Direction direction, char type, std::string_view payload);

  ByDirection<std::chrono::nanoseconds> delay;
  std::chrono::nanoseconds cancel_delay{0};
  bool freeze_cancels = false;
  std::vector<FaultRule> rules;
  ProxyCounters counters;
  ByDirection<MessageLog> messages;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_PROXY_PLAN_H_
