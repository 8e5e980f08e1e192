// The ledger's table, and every statement that touches it.
#ifndef PGKEEL_SERVER_EXECUTOR_LEDGER_SQL_H_
#define PGKEEL_SERVER_EXECUTOR_LEDGER_SQL_H_

#include <string>

namespace pgkeel {

inline constexpr int kLedgerFormat = 1;

struct LedgerSql {
  explicit LedgerSql(const std::string& schema);

  std::string table;
  std::string create_table;
  std::string create_index;
  std::string claim;   // caller, key, hash. A key in use fails it, once its owner has committed.
  std::string record;  // caller, key, hash, response
  std::string recall;  // caller, key; returns format, hash and response
  std::string exists;  // caller, key
  std::string prune;   // age in seconds, most rows
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXECUTOR_LEDGER_SQL_H_
