#include "server/writes/spool/store.h"

#include <fmt/core.h>

#include <algorithm>
#include <filesystem>
#include <system_error>

#include "server/runtime/digest.h"

namespace pgkeel {
namespace {

// An entry's other columns and its share of the indexes.
constexpr std::uint64_t kEntryOverhead = 200;

// The pages of the tables and indexes that a change to one entry writes to the log.
constexpr std::uint64_t kRoomForPages = std::uint64_t{256} << 10;
// A brief failure, and its share of the pages that split over it.
constexpr std::uint64_t kRoomPerWrite = 4 * kBriefFailureBytes;
constexpr std::uint64_t kRoomForWholeFailures = std::uint64_t{256} << 10;

constexpr const char* kSchema = R"(
CREATE TABLE writes (
  id INTEGER PRIMARY KEY AUTOINCREMENT,
  caller BLOB NOT NULL,
  key BLOB NOT NULL,
  request_hash BLOB NOT NULL,
  buffered_at INTEGER NOT NULL,
  checksum BLOB NOT NULL,
  failure BLOB,
  request BLOB NOT NULL,
  UNIQUE (caller, key));
CREATE INDEX backlog ON writes (id) WHERE failure IS NULL;
CREATE INDEX dead_letters ON writes (id) WHERE failure IS NOT NULL;
CREATE TABLE binding (target BLOB NOT NULL, identity BLOB NOT NULL);
INSERT INTO binding VALUES (x'', x'');
)";

// In memory, and kept by triggers so that they roll back with everything else.
constexpr const char* kTotals = R"(
CREATE TEMP TABLE totals AS SELECT count(*) AS entries, count(failure) AS dead,
  coalesce(sum(length(request) + {0}), 0) AS bytes,
  coalesce(max(length(request) + coalesce(length(failure), 0)), 0) AS largest FROM writes;
CREATE TEMP TRIGGER inserted AFTER INSERT ON main.writes BEGIN
  UPDATE totals SET entries = entries + 1, dead = dead + (new.failure IS NOT NULL),
    bytes = bytes + length(new.request) + {0}, largest = max(largest, length(new.request));
END;
CREATE TEMP TRIGGER deleted AFTER DELETE ON main.writes BEGIN
  UPDATE totals SET entries = entries - 1, dead = dead - (old.failure IS NOT NULL),
    bytes = bytes - length(old.request) - {0}, largest = largest * (entries > 1);
END;
CREATE TEMP TRIGGER buried AFTER UPDATE ON main.writes BEGIN
  UPDATE totals SET dead = dead + (new.failure IS NOT NULL) - (old.failure IS NOT NULL),
    largest = max(largest, length(new.request) + coalesce(length(new.failure), 0));
END;
)";

std::uint64_t SizeOnDisk(const std::string& path) {
  std::error_code error;
  const std::uint64_t size = std::filesystem::file_size(path, error);
  return error ? 0 : size;
}

std::string Checksum(const SpoolEntry& entry) {
  Digest digest;
  digest.Add(entry.caller).Add(entry.key).Add(entry.hash);
  digest.Add(entry.buffered_at.time_since_epoch().count()).Add(entry.request);
  if (!entry.login.empty()) digest.Add(entry.login);
  return digest.Finish();
}

std::optional<SpoolEntry> NextEntry(Sqlite::Rows& rows) {
  if (!rows.Next()) return std::nullopt;
  SpoolEntry entry{.id = rows.Number(0),
                   .caller = rows.Bytes(1),
                   .key = rows.Bytes(2),
                   .hash = rows.Bytes(3),
                   .request = rows.Bytes(7),
                   .buffered_at = WallTime(std::chrono::microseconds(rows.Number(4)))};
  if (!rows.IsNull(6)) entry.failure = rows.Bytes(6);
  if (rows.columns() > 8) entry.login = rows.Bytes(8);
  entry.intact = rows.Bytes(5) == Checksum(entry);
  return entry;
}

const char* PageSql(Store::Which which) {
  switch (which) {
    case Store::Which::kBacklog:
      return "SELECT * FROM writes WHERE failure IS NULL AND id > ? ORDER BY id LIMIT ?";
    case Store::Which::kDeadLetters:
      return "SELECT * FROM writes WHERE failure IS NOT NULL AND id > ? ORDER BY id LIMIT ?";
    case Store::Which::kAll:
      break;
  }
  return "SELECT * FROM writes WHERE id > ? ORDER BY id LIMIT ?";
}

}  // namespace

std::uint64_t SpoolEntry::Size() const { return request.size() + kEntryOverhead; }

std::optional<std::string> Store::FindDamage() {
  Sqlite::Rows verdict = database_.Query("PRAGMA integrity_check(1)");
  if (verdict.Next() && verdict.Bytes(0) != "ok") return verdict.Bytes(0);
  ReadBinding();
  Sqlite::Rows rows = database_.Query("SELECT * FROM writes");
  while (const auto entry = NextEntry(rows)) {
    if (!entry->intact) return fmt::format("write {} does not match its checksum", entry->id);
  }
  return std::nullopt;
}

void Store::Prepare() {
  const bool is_new = Format() == 0;
  if (is_new) database_.Run("PRAGMA auto_vacuum = FULL");
  database_.Run(
      "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 8388608");
  if (is_new) {
    database_.Run(fmt::format("BEGIN; {} PRAGMA user_version = 1; COMMIT", kSchema));
    Checkpoint();  // so that damage to the log cannot take the tables with it
  }
  database_.Run(fmt::format(kTotals, kEntryOverhead));
}

void Store::Begin() {
  database_.Run("BEGIN");
  file_bytes_before_ = FileBytes();
  bytes_before_ = Bytes();
  stored_whole_failure_ = false;
}

void Store::Rollback() {
  if (database_.in_transaction()) database_.Run("ROLLBACK");
}

Binding Store::ReadBinding() {
  Sqlite::Rows rows = database_.Query("SELECT target, identity FROM binding");
  if (!rows.Next()) throw DiskError(DiskError::Kind::kDamaged, "it does not name its database");
  return {.target = rows.Bytes(0), .identity = rows.Bytes(1)};
}

void Store::Bind(const Binding& binding) {
  database_
      .Query("UPDATE binding SET target = ?1, identity = ?2 WHERE (target, identity) <> (?1, ?2)")
      .Bind(binding.target)
      .Bind(binding.identity)
      .Next();
}

std::vector<SpoolEntry> Store::Page(Which which, std::int64_t after, int max_entries,
                                    std::size_t max_bytes) {
  Sqlite::Rows rows = database_.Query(PageSql(which));
  rows.Bind(after).Bind(max_entries);
  std::vector<SpoolEntry> page;
  for (std::size_t bytes = 0; bytes < max_bytes;) {
    std::optional<SpoolEntry> entry = NextEntry(rows);
    if (!entry) break;
    bytes += entry->Size();
    page.push_back(*std::move(entry));
  }
  return page;
}

std::vector<std::int64_t> Store::BacklogIds(std::int64_t first, std::int64_t last) {
  Sqlite::Rows rows = database_.Query(
      "SELECT id FROM writes INDEXED BY backlog WHERE failure IS NULL AND id BETWEEN ? AND ? ORDER "
      "BY id");
  rows.Bind(first).Bind(last);
  std::vector<std::int64_t> ids;
  while (rows.Next()) ids.push_back(rows.Number(0));
  return ids;
}

std::optional<SpoolEntry> Store::Get(std::int64_t id) {
  return NextEntry(database_.Query("SELECT * FROM writes WHERE id = ?").Bind(id));
}

std::optional<SpoolEntry> Store::Find(const std::string& caller, const std::string& key) {
  return NextEntry(
      database_.Query("SELECT * FROM writes WHERE caller = ? AND key = ?").Bind(caller).Bind(key));
}

void Store::Insert(const SpoolEntry& entry) {
  const std::string checksum = Checksum(entry);
  const std::string failure = entry.failure.value_or("");
  // In the write's own transaction, so a crash leaves both or neither.
  if (!entry.login.empty() && Format() < 2)
    database_.Run(
        "ALTER TABLE writes ADD COLUMN login BLOB NOT NULL DEFAULT x''; PRAGMA user_version = 2");
  Sqlite::Rows insert = database_.Query(
      entry.login.empty()
          ? "INSERT INTO writes (id, caller, key, request_hash, buffered_at, checksum, failure, "
            "request) "
            "VALUES (nullif(?, 0), ?, ?, ?, ?, ?, nullif(?, x''), ?)"
          : "INSERT INTO writes VALUES (nullif(?, 0), ?, ?, ?, ?, ?, nullif(?, x''), ?, ?)");
  insert.Bind(entry.id)
      .Bind(entry.caller)
      .Bind(entry.key)
      .Bind(entry.hash)
      .Bind(entry.buffered_at.time_since_epoch().count())
      .Bind(checksum)
      .Bind(failure)
      .Bind(entry.request);
  if (!entry.login.empty()) insert.Bind(entry.login);
  insert.Next();
}

void Store::Erase(std::int64_t id) {
  database_.Query("DELETE FROM writes WHERE id = ?").Bind(id).Next();
}

void Store::EraseBacklog(std::int64_t first, std::int64_t last) {
  database_
      .Query("DELETE FROM writes INDEXED BY backlog WHERE failure IS NULL AND id BETWEEN ? AND ?")
      .Bind(first)
      .Bind(last)
      .Next();
}

void Store::Bury(std::int64_t id, const std::string& failure) {
  stored_whole_failure_ |= failure.size() > kBriefFailureBytes;
  database_.Query("UPDATE writes SET failure = ? WHERE id = ?").Bind(failure).Bind(id).Next();
}

std::int64_t Store::LastId() { return database_.Number("SELECT seq FROM sqlite_sequence"); }

void Store::SkipIds(std::int64_t last) {
  if (last <= LastId()) return;
  database_.Run(fmt::format(
      "DELETE FROM sqlite_sequence; INSERT INTO sqlite_sequence VALUES ('writes', {})", last));
}

StoreTotals Store::Totals() {
  Sqlite::Rows sums = database_.Query("SELECT entries - dead, dead, bytes FROM totals");
  sums.Next();
  StoreTotals totals{.backlog = static_cast<std::uint64_t>(sums.Number(0)),
                     .dead_letters = static_cast<std::uint64_t>(sums.Number(1)),
                     .bytes = static_cast<std::uint64_t>(sums.Number(2)),
                     .last_id = LastId()};
  Sqlite::Rows first =
      database_.Query("SELECT buffered_at FROM writes WHERE failure IS NULL ORDER BY id LIMIT 1");
  if (first.Next()) totals.oldest = WallTime(std::chrono::microseconds(first.Number(0)));
  return totals;
}

std::uint64_t Store::FileBytes() {
  // A commit gives the free pages back.
  const std::int64_t pages =
      database_.Number("PRAGMA main.page_count") - database_.Number("PRAGMA main.freelist_count");
  return pages * database_.Number("PRAGMA main.page_size");
}

std::optional<Store::Need> Store::Growth() {
  if (FileBytes() <= file_bytes_before_) return std::nullopt;
  if (Bytes() > bytes_before_) return Need::kNewWrite;
  return stored_whole_failure_ ? Need::kWholeFailure : Need::kEmptying;
}

std::uint64_t Store::RoomToLeave(Need need) {
  // Deleting or rewriting an entry logs its own pages, and those that move into their place.
  std::uint64_t room = kRoomForPages + database_.Number("SELECT largest FROM totals") * 9 / 4;
  if (need != Need::kEmptying)
    room += database_.Number("SELECT entries - dead FROM totals") * kRoomPerWrite;
  if (need == Need::kNewWrite) {
    room += kRoomForWholeFailures;
  } else {
    room -= std::min(room, SizeOnDisk(path_ + "-wal"));  // which emptying the log gives back
  }
  return room + OwedGrowth();
}

std::uint64_t Store::OwedGrowth() {
  const std::uint64_t size = FileBytes();
  return size - std::min(size, SizeOnDisk(path_));
}

}  // namespace pgkeel
