#include "server/writes/spool/folder.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <charconv>
#include <fstream>
#include <system_error>
#include <utility>

#include "absl/time/clock.h"
#include "absl/time/time.h"

namespace pgkeel {
namespace {

namespace fs = std::filesystem;

constexpr std::string_view kSetAsidePrefix = "damaged-";
// Holds a salvage's report until a start gets far enough to log it.
constexpr const char* kUnreported = "unreported";

[[noreturn]] void ThrowErrno(const fs::path& path) {
  throw std::system_error(errno, std::generic_category(), path.string());
}

fs::path LogOf(const fs::path& database) { return database.string() + "-wal"; }

bool HasContent(const fs::path& path) { return fs::exists(path) && fs::file_size(path) > 0; }

// Creates the file if need be. SQLite gives its log the same mode.
int OpenPrivate(const fs::path& path) {
  const int file = open(path.c_str(), O_RDWR | O_CREAT | O_CLOEXEC, S_IRUSR | S_IWUSR);
  if (file < 0) ThrowErrno(path);
  fchmod(file, S_IRUSR | S_IWUSR);
  return file;
}

void Sync(const fs::path& path) {
  const int file = open(path.c_str(), O_RDONLY | O_CLOEXEC);
  if (file < 0) ThrowErrno(path);
  const int synced = fsync(file);
  close(file);
  if (synced != 0) ThrowErrno(path);
}

std::unique_ptr<Store> OpenStore(const fs::path& path) {
  close(OpenPrivate(path));
  if (fs::exists(LogOf(path))) close(OpenPrivate(LogOf(path)));
  // A process that died before its sync leaves writes that can be read but are not on the disk.
  // This must come first, since closing a file drops SQLite's locks on it.
  for (const fs::path& file : {LogOf(path), path}) {
    if (HasContent(file)) Sync(file);
  }
  auto store = std::make_unique<Store>(path);
  store->Prepare();
  Sync(path.parent_path());
  return store;
}

}  // namespace

absl::StatusOr<std::unique_ptr<SpoolFolder>> SpoolFolder::Open(const std::string& path) {
  try {
    std::unique_ptr<SpoolFolder> folder(new SpoolFolder(fs::absolute(path)));
    folder->Lock();
    folder->FinishSalvage();
    if (const auto damage = folder->FindDamage()) folder->Salvage(*damage);
    folder->store_ = OpenStore(folder->database_);
    folder->reserve_ = std::make_unique<DiskReserve>(OpenPrivate(folder->path_ / "reserve"));
    folder->RestoreRoom();
    folder->TakeReport();
    return folder;
  } catch (const std::exception& error) {
    return absl::FailedPreconditionError(
        fmt::format("Cannot use the spool in {} (PGKEEL_SPOOL_DIR): {}. Nothing in it was deleted.",
                    path, error.what()));
  }
}

SpoolFolder::SpoolFolder(fs::path path)
    : path_(std::move(path)), database_(path_ / "spool.db"), note_(nullptr, std::fclose) {}

void SpoolFolder::Lock() {
  if (fs::create_directories(path_)) {
    fs::permissions(path_, fs::perms::owner_all);
    Sync(path_ / "..");
  }
  const int file = OpenPrivate(path_ / "last-id");
  note_.reset(fdopen(file, "r+"));
  if (flock(file, LOCK_EX | LOCK_NB) != 0) {
    if (errno != EWOULDBLOCK) ThrowErrno(path_);
    throw std::runtime_error("another pgkeel is using it; give each process a folder of its own");
  }
  std::array<char, 32> text{};
  if (pread(file, text.data(), text.size(), 0) < 0) ThrowErrno(path_);
  std::from_chars(text.begin(), text.end(), noted_id_);
  noted_id_ = std::clamp<std::int64_t>(noted_id_, 0, INT64_MAX / 2);
}

void SpoolFolder::KeepRoom() {
  const std::optional<Store::Need> need = store_->Growth();
  if (!need) return;
  const std::uint64_t held = reserve_->held();
  const int error = reserve_->Grow(store_->RoomToLeave(*need));
  // The room is there. Any but a new write may borrow it for its pages in the log, except what the
  // file needs to take that log in: without that, the log could never be emptied.
  if (need != Store::Need::kNewWrite) reserve_->Shrink(std::max(held, store_->OwedGrowth()));
  if (error == 0) return;
  throw DiskError(DiskError::Kind::kFull,
                  error == ENOSPC ? kDiskIsFull
                                  : fmt::format("the disk has no room ({})",
                                                std::generic_category().message(error)));
}

void SpoolFolder::MakeRoom() {
  store_->Rollback();
  reserve_->Shrink(0);
  store_->Checkpoint();
}

void SpoolFolder::RestoreRoom() {
  store_->Rollback();
  using enum Store::Need;
  reserve_->Shrink(store_->RoomToLeave(kNewWrite));
  for (const Store::Need need : {kNewWrite, kWholeFailure, kEmptying}) {
    if (reserve_->Grow(store_->RoomToLeave(need)) == 0) return;
  }
}

void SpoolFolder::NoteLastId(std::int64_t id) {
  if (id <= noted_id_) return;
  noted_id_ = id;
  // Not synced, nor checked: a note that is behind raises no false alarm.
  const std::string text = fmt::format("{:019}\n", id);
  [[maybe_unused]] const ssize_t written = pwrite(fileno(note_.get()), text.data(), text.size(), 0);
}

std::optional<std::string> SpoolFolder::FindDamage() const {
  if (!HasContent(database_)) {
    if (noted_id_ == 0 && !HasContent(LogOf(database_))) return std::nullopt;
    return "spool.db is missing or empty";
  }
  try {
    Store store(database_);
    const std::int64_t format = store.Format();
    if (format > kSpoolFormat) {
      throw std::runtime_error(fmt::format(
          "it has format {}, and this version reads up to {}; run the newer pgkeel that wrote it",
          format, kSpoolFormat));
    }
    if (format == 0 && noted_id_ == 0) return std::nullopt;  // its creation was cut short
    if (auto damage = store.FindDamage()) return damage;
    if (store.LastId() >= noted_id_) return std::nullopt;
    return fmt::format("the last {} acknowledged writes are missing", noted_id_ - store.LastId());
  } catch (const DiskError& error) {
    if (error.kind() != DiskError::Kind::kDamaged) throw;
    return error.what();
  }
}

// A crash at any point leaves either the damaged files or a whole spool.db.salvaged in place.
void SpoolFolder::Salvage(const std::string& damage) {
  const fs::path aside =
      path_ / (std::string(kSetAsidePrefix) +
               absl::FormatTime("%Y%m%dT%H%M%E6SZ", absl::Now(), absl::UTCTimeZone()));
  const fs::path partial = path_ / "spool.db.partial";
  fs::remove(partial);
  fs::remove(LogOf(partial));
  std::unique_ptr<Store> rescued = OpenStore(partial);
  rescued->Begin();
  const int copied = HasContent(database_) ? CopyIntact(database_, noted_id_, *rescued) : 0;
  rescued->SkipIds(noted_id_);
  rescued->Commit();
  rescued->Checkpoint();
  rescued.reset();
  fs::remove(LogOf(partial));

  fs::create_directory(aside);
  fs::permissions(aside, fs::perms::owner_all);
  for (const fs::path& file : {database_, LogOf(database_)}) {
    if (!fs::exists(file)) continue;
    const fs::path kept = aside / file.filename();
    if (link(file.c_str(), kept.c_str()) != 0) fs::copy_file(file, kept);
    Sync(kept);
  }
  Sync(aside);
  damage_report_ = fmt::format(
      "The spool is damaged: {}. {} intact writes were rescued; any others are not applied. The "
      "damaged files are kept in {}.",
      damage, copied, aside.string());
  close(OpenPrivate(path_ / kUnreported));
  std::ofstream(path_ / kUnreported) << *damage_report_;
  Sync(path_ / kUnreported);
  fs::rename(partial, path_ / "spool.db.salvaged");
  Sync(path_);
  FinishSalvage();
}

void SpoolFolder::FinishSalvage() const {
  const fs::path salvaged = path_ / "spool.db.salvaged";
  if (!fs::exists(salvaged)) return;
  fs::remove(LogOf(database_));
  Sync(path_);
  fs::rename(salvaged, database_);
  Sync(path_);
}

void SpoolFolder::TakeReport() {
  std::ifstream file(path_ / kUnreported);
  if (!file) return;
  if (std::string report; !damage_report_ && std::getline(file, report, '\0')) {
    damage_report_ = std::move(report);
  }
  fs::remove(path_ / kUnreported);
}

int SpoolFolder::CountSetAside() const {
  std::error_code ignored;
  return static_cast<int>(
      std::ranges::count_if(fs::directory_iterator(path_, ignored), [](const auto& entry) {
        return entry.path().filename().string().starts_with(kSetAsidePrefix);
      }));
}

}  // namespace pgkeel
