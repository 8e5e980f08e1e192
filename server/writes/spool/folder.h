// The spool's folder: locks it, checks it, sets damaged files aside, and keeps room on its volume.
#ifndef PGKEEL_SERVER_WRITES_SPOOL_FOLDER_H_
#define PGKEEL_SERVER_WRITES_SPOOL_FOLDER_H_

#include <cstdint>
#include <cstdio>
#include <filesystem>
#include <memory>
#include <optional>
#include <string>

#include "absl/status/statusor.h"
#include "server/writes/spool/disk_reserve.h"
#include "server/writes/spool/store.h"

namespace pgkeel {

class SpoolFolder {
 public:
  // Nothing is deleted, whatever is found. Errors say what to do.
  static absl::StatusOr<std::unique_ptr<SpoolFolder>> Open(const std::string& path);

  Store& store() { return *store_; }

  // Call before a commit. Throws DiskError if that would take room which the spool needs in order
  // to empty itself.
  void KeepRoom();
  // After the disk was full: rolls back, frees the room that was kept, and empties the log.
  void MakeRoom();
  // Between transactions: keeps as much as is needed again, as far as the volume has it.
  void RestoreRoom();

  // Call after a commit, before acknowledging it. SQLite takes damage at the end of its log for
  // an unfinished write, and drops it silently; this note is how that loss is noticed.
  void NoteLastId(std::int64_t id);

  // What was wrong and what was done about it, if Open found damage, or found that a crash kept
  // an earlier start from saying so.
  const std::optional<std::string>& damage_report() const { return damage_report_; }
  int CountSetAside() const;

 private:
  explicit SpoolFolder(std::filesystem::path path);

  void Lock();
  std::optional<std::string> FindDamage() const;
  void Salvage(const std::string& damage);
  void FinishSalvage() const;
  void TakeReport();

  std::filesystem::path path_;
  std::filesystem::path database_;
  std::unique_ptr<FILE, int (*)(FILE*)> note_;  // also holds the lock
  std::int64_t noted_id_ = 0;
  std::optional<std::string> damage_report_;
  std::unique_ptr<Store> store_;
  std::unique_ptr<DiskReserve> reserve_;
};

// Copies the binding and the intact writes, and returns how many those were. `noted_id` is the
// highest id known to have been committed.
int CopyIntact(const std::filesystem::path& from, std::int64_t noted_id, Store& to);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_WRITES_SPOOL_FOLDER_H_
