#include "tests/support/proxy_plan.h"

#include <stdexcept>

namespace pgkeel::test {
namespace {

constexpr std::size_t kMaxLogBytes = std::size_t{32} << 20;

bool IsType(char wanted, char type) { return wanted == 0 || wanted == type; }

}  // namespace

void MessageLog::Add(char type, std::string_view payload) {
  ++counts_[type];
  bytes_ += sizeof(payloads_.front()) + payload.size();
  if (bytes_ <= kMaxLogBytes) payloads_.emplace_back(type, payload);
}

int MessageLog::Count(char type, const std::string& containing) const {
  int total = 0;
  if (containing.empty()) {
    for (const auto& [seen, count] : counts_) total += IsType(type, seen) ? count : 0;
    return total;
  }
  for (const std::string& payload : Payloads(type)) {
    if (payload.find(containing) != std::string::npos) ++total;
  }
  return total;
}

std::vector<std::string> MessageLog::Payloads(char type) const {
  if (bytes_ > kMaxLogBytes) throw std::runtime_error("too much traffic to search; reset it first");
  std::vector<std::string> found;
  for (const auto& [seen, payload] : payloads_) {
    if (IsType(type, seen)) found.push_back(payload);
  }
  return found;
}

std::optional<Fault> ProxyPlan::Observe(Direction direction, char type, std::string_view payload) {
  messages[direction].Add(type, payload);
  for (auto rule = rules.begin(); rule != rules.end(); ++rule) {
    if (rule->direction == direction && IsType(rule->type, type) &&
        payload.find(rule->containing) != std::string_view::npos && --rule->nth <= 0) {
      const Fault fault = rule->fault;
      rules.erase(rule);
      return fault;
    }
  }
  return std::nullopt;
}

}  // namespace pgkeel::test
