// Which statements are prepared on one connection.
//
// PostgreSQL replans a prepared statement after a migration, but keeps the parameter types that
// it first inferred. So the whole cache is dropped every few seconds, which also makes room:
// when it is full, new statements simply run unprepared.
#ifndef PGKEEL_SERVER_POSTGRES_STATEMENT_CACHE_H_
#define PGKEEL_SERVER_POSTGRES_STATEMENT_CACHE_H_

#include <cstdint>
#include <optional>
#include <string>
#include <unordered_map>

#include "server/config/config.h"
#include "server/runtime/clock.h"

namespace pgkeel {

class StatementCache {
 public:
  struct Entry {
    std::uint64_t number;  // never reused, so a leftover on the server cannot clash
    bool is_new;           // it must be prepared now
    bool is_old;           // an earlier flight prepared it, so it may be stale
  };

  StatementCache(int capacity, Duration lifetime) : capacity_(capacity), lifetime_(lifetime) {}

  // Nothing when there is no room. pgkeel's `own` few statements do not count.
  std::optional<Entry> Find(std::string key, bool own, TimePoint now);

  // Statements are prepared in order, and a flight skips everything after an error.
  void Prepared(std::uint64_t number) { prepared_ = number; }
  void FlightEnded();

  bool empty() const { return numbers_.empty(); }
  bool Expired(TimePoint now) const { return now >= expires_; }
  void Clear();

  // The array delimiters of a statement's parameters. These outlive Clear, because finding them
  // costs a round trip and a wrong one always causes an error.
  const std::string* FindDelimiters(const std::string& key) const;
  void SaveDelimiters(std::string key, std::string delimiters);
  void ForgetDelimiters() { delimiters_.clear(); }

 private:
  int capacity_;
  Duration lifetime_;
  TimePoint expires_ = kNever;
  std::unordered_map<std::string, std::uint64_t> numbers_;
  int callers_statements_ = 0;
  std::uint64_t issued_ = 0;
  std::uint64_t prepared_ = 0;
  std::unordered_map<std::string, std::string> delimiters_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_STATEMENT_CACHE_H_
