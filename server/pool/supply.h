// Gets a connection under way for each waiter that found none to take: by checking or resetting an
// idle one of its key, by opening one, or by closing one of another key to make room. One Supply
// serves one pass over the queue, in which the waiters come in the order of their turns.
#ifndef PGKEEL_SERVER_POOL_SUPPLY_H_
#define PGKEEL_SERVER_POOL_SUPPLY_H_

#include <map>
#include <string>

#include "server/pool/fair_shares.h"
#include "server/pool/login_opener.h"

namespace pgkeel {

class Supply {
 public:
  Supply(Pool& pool, LoginOpener& logins, FairShares& shares, TimePoint now)
      : pool_(pool), logins_(logins), shares_(shares), now_(now) {}

  // Every place in the pool is leased, or is on its way to an earlier waiter.
  bool exhausted() const;
  // False if nothing can be done for the waiter yet.
  bool Provide(const FairShares::Share& share, const SlotKey& key);

  // How many connections the ConnectionOpener is to open, counting those that it is opening.
  int main_missing() const;
  // Time alone may let a later pass do what this one could not.
  bool worth_repeating() const { return worth_repeating_; }

 private:
  int Room() const;
  int UnderWay(const SlotKey& key) const;
  bool MakeRoom(const FairShares::Share& share, const SlotKey& key);
  bool IsReserved(const std::string& login) const;
  bool MayClose(const Slot& idle, const FairShares::Share& share, bool starving);

  Pool& pool_;
  LoginOpener& logins_;
  FairShares& shares_;
  TimePoint now_;
  std::map<SlotKey, int> promised_;  // to this pass's waiters
  int all_promised_ = 0;
  int main_to_open_ = 0;
  bool main_lacks_ = false;  // during its shortage
  bool worth_repeating_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POOL_SUPPLY_H_
