// The keyed writes of a run that can be sent whole, each with its COMMIT, one behind the other.
//
// A write's COMMIT waits for its results, which the ledger stores, and a reset follows it. A
// *plain* write needs neither. It only inserts listed rows into tables on which none of the user's
// code runs. So it fails or answers "INSERT 0 n", and leaves nothing that another plain write can
// see.
#ifndef PGKEEL_SERVER_WRITES_LEDGER_PLAIN_WRITES_H_
#define PGKEEL_SERVER_WRITES_LEDGER_PLAIN_WRITES_H_

#include <cstddef>
#include <cstdint>
#include <map>
#include <optional>
#include <set>
#include <span>
#include <string>
#include <string_view>

#include "server/exchange/flights.h"
#include "server/sql/plain_insert.h"
#include "server/writes/ledger/keyed_write.h"
#include "server/writes/ledger/ledger_sql.h"

namespace pgkeel {

// The writes must outlive it.
class PlainWrites {
 public:
  explicit PlainWrites(const LedgerSql& sql) : sql_(sql) {}

  // Those at the front that are not known to be other than plain, and that share plans.
  std::span<const KeyedWrite> Leading(std::span<const KeyedWrite> writes);
  // Flies what is queued, and asks about the tables of `writes`, which Leading has given. The
  // exchange has their settings, and READ COMMITTED. Their statements are numbered from `first`.
  Task<Stopped> Examine(Exchange& exchange, std::span<const KeyedWrite> writes,
                        std::uint32_t first);
  // Queues all but the end of the transaction, for one of those writes that Leading still gives.
  // It fails before the insert if the table has changed since. A reset must follow the last.
  Task<Stopped> Queue(Exchange& exchange, const KeyedWrite& write, std::uint32_t first);

 private:
  struct Table {
    std::string lock;  // these two are SQL
    std::string check;
    std::string checked_at;  // what the check said when the table was examined
  };

  const PlainInsert* InsertOf(const PlannedStatement& statement);  // null if it is not one
  std::string ResponseTo(const KeyedWrite& write);

  const LedgerSql& sql_;
  std::map<std::string_view, std::optional<PlainInsert>> inserts_;  // by their SQL
  std::map<std::string, Table> tables_;                             // as last examined
  std::set<std::string> other_tables_;
  bool limited_ = false;          // the session has its time limits, since the last Examine
  bool sequences_cache_ = false;  // so a write may leave numbers that the next would take
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_WRITES_LEDGER_PLAIN_WRITES_H_
