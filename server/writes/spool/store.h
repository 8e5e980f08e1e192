// The spool's stored format, which docs/writes.md describes. Everything here blocks on the disk
// and may throw DiskError.
#ifndef PGKEEL_SERVER_WRITES_SPOOL_STORE_H_
#define PGKEEL_SERVER_WRITES_SPOOL_STORE_H_

#include <chrono>
#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "server/writes/spool/sqlite.h"

namespace pgkeel {

// Format 2 adds each write's login. A spool keeps format 1 until a write has one, so that until
// then an earlier release can still open it.
inline constexpr int kSpoolFormat = 2;
// Room is kept for every write in the backlog to become a dead letter with a failure of this size.
inline constexpr std::size_t kBriefFailureBytes = 32;

using WallTime = std::chrono::time_point<std::chrono::system_clock, std::chrono::microseconds>;

inline WallTime WallNow() {
  return std::chrono::floor<std::chrono::microseconds>(std::chrono::system_clock::now());
}

struct SpoolEntry {
  std::uint64_t Size() const;  // as it counts toward the limit

  std::int64_t id = 0;  // rises in order of arrival, and is never reused
  std::string caller;
  std::string key;
  std::string hash;
  std::string request;  // a v1.BatchRequest
  WallTime buffered_at;
  std::optional<std::string> failure;  // a v1.Failure, on a dead letter
  std::string login;                   // empty for the main one
  bool intact = true;                  // it matches its checksum
};

// The database that a spool's writes are meant for.
struct Binding {
  bool operator==(const Binding&) const = default;

  std::string target;    // what DATABASE_URL names
  std::string identity;  // what answered there; empty if nothing has yet
};

struct StoreTotals {
  std::uint64_t backlog = 0;
  std::uint64_t dead_letters = 0;
  std::uint64_t bytes = 0;
  std::int64_t last_id = 0;
  std::optional<WallTime> oldest;  // in the backlog
};

class Store {
 public:
  enum class Which : std::uint8_t { kBacklog, kDeadLetters, kAll };

  // For reading a file that may be damaged, until Prepare is called.
  explicit Store(const std::string& path) : path_(path), database_(path) {}

  std::int64_t Format() { return database_.Number("PRAGMA user_version"); }  // 0 for a new file
  std::optional<std::string> FindDamage();
  // Has SQLite read on past a file's inconsistencies where it can.
  void Tolerate() { database_.Run("PRAGMA writable_schema = ON"); }

  // Makes the tables if the file is new. Writing and Totals need this.
  void Prepare();
  void Begin();
  void Commit() { database_.Run("COMMIT"); }  // returns once it is synced
  void Rollback();
  // Leaves everything in the one file.
  void Checkpoint() { database_.Run("PRAGMA wal_checkpoint(TRUNCATE)"); }

  Binding ReadBinding();
  void Bind(const Binding& binding);

  // In order of id. It stops after the entry that reaches `max_bytes`.
  std::vector<SpoolEntry> Page(Which which, std::int64_t after, int max_entries,
                               std::size_t max_bytes);
  std::vector<std::int64_t> BacklogIds(std::int64_t first, std::int64_t last);
  std::optional<SpoolEntry> Get(std::int64_t id);
  std::optional<SpoolEntry> Find(const std::string& caller, const std::string& key);
  void Insert(const SpoolEntry& entry);  // under a new id if it has none
  void Erase(std::int64_t id);
  void EraseBacklog(std::int64_t first, std::int64_t last);
  void Bury(std::int64_t id, const std::string& failure);

  std::int64_t LastId();
  void SkipIds(std::int64_t last);
  std::uint64_t Bytes() { return database_.Number("SELECT bytes FROM totals"); }
  StoreTotals Totals();

  // What a transaction that makes the file grow is for. Each must leave room for those below it.
  enum class Need : std::uint8_t { kNewWrite, kWholeFailure, kEmptying };
  // Of the open transaction. Nothing if the file does not grow.
  std::optional<Need> Growth();
  // The free room on the volume that must be left after such a transaction.
  std::uint64_t RoomToLeave(Need need);
  // By how much the file must grow before the log can be emptied into it.
  std::uint64_t OwedGrowth();

 private:
  std::uint64_t FileBytes();  // once the log has been moved into it

  std::string path_;
  Sqlite database_;
  // These are as of the open transaction's start.
  std::uint64_t file_bytes_before_ = 0;
  std::uint64_t bytes_before_ = 0;
  bool stored_whole_failure_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_WRITES_SPOOL_STORE_H_
