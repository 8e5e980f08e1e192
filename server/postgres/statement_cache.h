// Which statements are prepared on one connection.
//
// PostgreSQL replans a prepared statement after a migration, but keeps the parameter types that
// it first inferred. A stale type mostly gives an error, and the call is then run again. It can
// also change a value quietly, as when a column has gone from float4 to float8, so a statement
// from an earlier call is reused only with values that its types cannot alter.
//
// The whole cache is dropped every few seconds, which also makes room: when it is full, new
// statements simply run unprepared.
#ifndef PGKEEL_SERVER_POSTGRES_STATEMENT_CACHE_H_
#define PGKEEL_SERVER_POSTGRES_STATEMENT_CACHE_H_

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <unordered_map>
#include <vector>

#include "server/config/config.h"
#include "server/runtime/clock.h"
#include "server/values/parameters.h"

namespace pgkeel {

struct CacheRequest {
  std::string key;
  bool own = false;          // one of pgkeel's few statements, which take no room
  bool types_named = false;  // the SQL casts every parameter, so no migration changes their types
  bool repeats = false;      // the call sends it more than once
  bool this_call_only = false;  // its meaning may have changed since an earlier one
};

class StatementCache {
 public:
  struct Entry {
    std::uint64_t number;  // never reused, so a leftover on the server cannot clash
    bool is_new;           // it must be prepared now
    bool is_old;           // an earlier call prepared it, so it may be stale
    int earlier_runs;
  };

  StatementCache(int capacity, Duration lifetime);

  // Nothing if the statement should run unprepared.
  std::optional<Entry> Find(CacheRequest request, const Parameters& parameters, TimePoint now);
  // Of the texts that differ only in the comments around `bare`, the first alone may be kept. So
  // comments that change with each call take no room from other statements.
  bool Admits(std::string_view bare, std::string_view sql);
  // The name of one of pgkeel's own statements, if it is prepared. Each call sends about ten, so
  // this allocates nothing.
  const char* OwnName(std::string_view sql) const;
  // The number under which to prepare the statement afresh, or nothing if it should not be kept.
  std::optional<std::uint64_t> Add(const CacheRequest& request, TimePoint now);
  // No other connection uses the name, though a pooler may have them share a server's session.
  std::string NameOf(std::uint64_t number) const { return prefix_ + std::to_string(number); }
  std::string UnusedName() { return prefix_ + "once_" + std::to_string(++named_once_); }

  void BeginCall() { before_call_ = issued_; }
  // Statements are prepared in order, and a flight skips everything after an error.
  void Prepared(std::uint64_t number) { prepared_ = number; }
  void Described(std::uint64_t number, TypeOids parameters, TypeOids columns);
  // The name of the statement with this key, if it has been described, and the types of its
  // columns.
  std::optional<std::pair<const char*, const TypeOids*>> FindDescribed(std::string_view key) const;
  void FlightEnded();

  bool empty() const { return expires_ == kNever; }
  bool Expired(TimePoint now) const { return now >= expires_; }
  void Clear();

 private:
  struct Kept {
    std::uint64_t number;
    std::string name;
    int runs = 0;
  };
  struct Types {
    TypeOids parameters;
    TypeOids columns;
  };
  struct Hash {
    using is_transparent = void;
    std::size_t operator()(std::string_view text) const;
  };

  bool Reusable(std::uint64_t number, const CacheRequest& request,
                const Parameters& parameters) const;

  int capacity_;
  Duration lifetime_;
  std::string prefix_;
  TimePoint expires_ = kNever;
  std::unordered_map<std::string, Kept, Hash, std::equal_to<>> kept_;
  std::unordered_map<std::uint64_t, Types> types_;          // of those that were described
  std::unordered_map<std::size_t, std::size_t> commented_;  // the hashes of `bare` and `sql`
  int callers_statements_ = 0;  // on the server, superseded ones included
  std::uint64_t issued_ = 0;
  std::uint64_t prepared_ = 0;
  std::uint64_t before_call_ = 0;
  std::uint64_t named_once_ = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_STATEMENT_CACHE_H_
