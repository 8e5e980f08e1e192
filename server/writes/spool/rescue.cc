// Reads what can still be read from a damaged spool.
#include "server/writes/spool/folder.h"

#include <algorithm>
#include <optional>

namespace pgkeel {
namespace {

// Past a break in the table, ids are tried one by one: at most this many, and a few beyond the
// note, which a power cut can leave behind.
constexpr std::int64_t kMaxProbes = 5'000'000;
constexpr std::int64_t kProbesPastNote = 10'000;

// Whether `read` met damage. Other errors go on, since they may hide writes that are intact.
template <typename Read>
bool MeetsDamage(const Read& read) {
  try {
    read();
    return false;
  } catch (const DiskError& error) {
    if (error.kind() != DiskError::Kind::kDamaged) throw;
    return true;
  }
}

}  // namespace

int CopyIntact(const std::filesystem::path& from, std::int64_t noted_id, Store& to) {
  std::optional<Store> damaged;
  // Writes whose database is no longer known wait for an operator to adopt them.
  Binding binding{.target = "unknown"};
  const bool unreadable = MeetsDamage([&] { damaged.emplace(from).Tolerate(); });
  if (unreadable || !damaged) return 0;
  MeetsDamage([&] { binding = damaged->ReadBinding(); });
  to.Bind(binding);

  int copied = 0;
  const auto keep = [&](const SpoolEntry& entry) {
    if (!entry.intact || to.Get(entry.id) || to.Find(entry.caller, entry.key)) return;
    to.Insert(entry);
    ++copied;
  };
  std::int64_t reached = 0;
  const bool broken = MeetsDamage([&] {
    for (auto page = damaged->Page(Store::Which::kAll, 0, 1, 1);
         !page.empty() && page[0].id > reached;
         page = damaged->Page(Store::Which::kAll, reached, 1, 1)) {
      keep(page[0]);
      reached = page[0].id;
    }
  });
  for (std::int64_t id = std::max(reached, noted_id - kMaxProbes) + 1;
       broken && id <= noted_id + kProbesPastNote; ++id) {
    MeetsDamage([&] {
      if (const auto entry = damaged->Get(id)) keep(*entry);
    });
  }
  return copied;
}

}  // namespace pgkeel
