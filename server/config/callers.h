// What PGKEEL_CALLERS_FILE says of each caller.
#ifndef PGKEEL_SERVER_CONFIG_CALLERS_H_
#define PGKEEL_SERVER_CONFIG_CALLERS_H_

#include <chrono>
#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

namespace pgkeel {

// PostgreSQL's, by name and value.
using Settings = std::vector<std::pair<std::string, std::string>>;

// What to do instead, if a caller may not give a setting of this lower-case name. Otherwise null.
const char* AdviceOnReservedSetting(std::string_view name);

// When a session keeps its connection between transactions.
enum class Pinning : std::uint8_t {
  kSticky,
  kWhenNeeded,
  kAlways,
  kImpossible,  // all state ends with the transaction, as in a Transaction or behind a pooler
};

// The initialisers are what a caller gets without a file.
struct CallerTerms {
  bool operator==(const CallerTerms&) const = default;

  std::string login;  // its user; empty for that of DATABASE_URL, the main login
  int reserved_connections = 0;
  int max_connections = 0;  // zero: PGKEEL_MAX_CONNECTIONS_PER_CALLER
  int weight = 1;
  std::optional<std::chrono::nanoseconds> max_timeout;
  std::optional<std::chrono::nanoseconds> transaction_idle_timeout;
  Settings settings;  // names are in lower case
  std::optional<Pinning> pinning;
  bool stateless_functions = false;
};

using SharedTerms = std::shared_ptr<const CallerTerms>;

// Those of pgkeel's own work, and of every caller when there is no file.
inline const SharedTerms& PlainTerms() {
  static const SharedTerms kTerms = std::make_shared<const CallerTerms>();
  return kTerms;
}

struct Callers {
  const SharedTerms& For(const std::string& name) const {
    const auto found = listed.find(name);
    return found == listed.end() ? others : found->second;
  }

  std::map<std::string, SharedTerms> listed;
  SharedTerms others = PlainTerms();
  std::map<std::string, std::string> password_files;  // by user; empty for a login that has none
  int reserved_connections = 0;                       // of all of them
  std::chrono::nanoseconds longest_idle_timeout{};    // of their transactions
  std::string text;                                   // of the file
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CONFIG_CALLERS_H_
