#include "server/pool/supply.h"

#include <algorithm>

namespace pgkeel {
namespace {

// A connect costs as much as dozens of short calls, so logins must not take a place from each other
// for every call. These say when one login may have another's idle connection closed.
//
// Any login may, once the connection has not been used for this long.
constexpr Duration kColdAfter = 1s;
// A login is starving if it has no connection, or its caller has been given none for this long.
constexpr Duration kStarvingAfter = 250ms;
// A starving login may, if the connection's caller has not come back for it within this long.
constexpr Duration kReturnTime = 20ms;
// Otherwise a connection stays with its login for this long after it has opened. It then goes to a
// starving login, or to a caller that is behind in its share by as much again.
constexpr Duration kLoginTurn = 500ms;

}  // namespace

int Supply::Room() const {
  return pool_.Capacity() - pool_.size() - pool_.opening().for_callers - pool_.opening().main -
         main_to_open_;
}

bool Supply::exhausted() const {
  const int under_way =
      pool_.checking() + pool_.opening().for_callers + pool_.opening().main + main_to_open_;
  return pool_.idle().empty() && Room() <= 0 && all_promised_ >= under_way;
}

int Supply::UnderWay(const SlotKey& key) const {
  return pool_.CheckingOf(key) +
         (key.is_main() ? pool_.opening().main + main_to_open_ : logins_.opening(key));
}

int Supply::main_missing() const {
  const auto promised = promised_.find(SlotKey());
  const int opening =
      promised == promised_.end() ? 0 : promised->second - pool_.CheckingOf(SlotKey());
  return std::max(opening, main_lacks_ ? 1 : 0);
}

bool Supply::Provide(const FairShares::Share& share, const SlotKey& key) {
  int& promised = promised_[key];
  if (promised >= UnderWay(key) && !pool_.Refresh(key, now_)) {
    if (const std::optional<Shortage>& shortage = pool_.shortage(); key.is_main() && shortage) {
      // The ConnectionOpener tries when it sees fit, and other logins may use the place meanwhile.
      const bool due = now_ >= shortage->retry_at;
      main_lacks_ = main_lacks_ || Room() > 0 || (due && MakeRoom(share, key));
      worth_repeating_ |= !main_lacks_ && !pool_.idle().empty();
      return false;
    }
    if (!key.is_main() && !logins_.MayOpen(key, now_)) {
      worth_repeating_ = true;
      return false;
    }
    if (Room() <= 0 && !MakeRoom(share, key)) return false;
    if (key.is_main()) {
      ++main_to_open_;
    } else {
      logins_.Open(key);
    }
  }
  ++promised;
  ++all_promised_;
  return true;
}

bool Supply::MakeRoom(const FairShares::Share& share, const SlotKey& key) {
  const int own = pool_.CountOf(key) + UnderWay(key);
  const bool starving =
      own == 0 || (UnderWay(key) == 0 && share.granted_at <= now_ - kStarvingAfter);
  for (const SlotPtr& slot : pool_.idle()) {
    if (slot->key == key || (slot->key.login != key.login && IsReserved(slot->key.login))) continue;
    if (!MayClose(*slot, share, starving)) {
      worth_repeating_ = true;
      continue;
    }
    pool_.Close(slot, CloseReason::kOtherLogin, "", /*replace=*/false);
    return true;
  }
  return false;
}

// Whether the login needs all of its connections for its callers' reserves.
bool Supply::IsReserved(const std::string& login) const {
  return pool_.CountOf({login, false}) + pool_.CountOf({login, true}) <= shares_.ReservedFor(login);
}

bool Supply::MayClose(const Slot& idle, const FairShares::Share& share, bool starving) {
  const Duration unused = now_ - idle.used_at;
  if (unused >= (starving ? kReturnTime : kColdAfter)) return true;
  if (now_ - idle.opened_at < kLoginTurn) return false;
  return starving || shares_.HeldBy(idle.record.origin, now_) - share.HeldAt(now_) >= kLoginTurn;
}

}  // namespace pgkeel
