// Applies several keyed writes in one transaction, so that they share the wait for its commit.
//
// It only ever does what applying them one by one would have done. On any trouble at all it does
// nothing, or leaves that unknown, and Ledger::Apply then finds out for each.
#ifndef PGKEEL_SERVER_LEDGER_WRITE_GROUP_H_
#define PGKEEL_SERVER_LEDGER_WRITE_GROUP_H_

#include <span>
#include <string>

#include "server/ledger/keyed_write.h"
#include "server/ledger/ledger_sql.h"

namespace pgkeel {

// Whether `write` may share a transaction that `first` begins: they have the same caller and
// options, and its text shows nothing that could reach the other writes.
bool MayShareTransaction(const KeyedWrite& first, const KeyedWrite& write);

// True if all of them are committed. Only a connection to `database` will do.
Task<bool> ApplyTogether(Engine& engine, const LedgerSql& sql, Call& call, const Budget& budget,
                         std::span<const KeyedWrite> writes, const std::string& database);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_LEDGER_WRITE_GROUP_H_
