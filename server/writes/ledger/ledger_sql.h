// The ledger's table, and every statement that touches it.
#ifndef PGKEEL_SERVER_WRITES_LEDGER_LEDGER_SQL_H_
#define PGKEEL_SERVER_WRITES_LEDGER_LEDGER_SQL_H_

#include <string>
#include <vector>

namespace pgkeel {

inline constexpr int kLedgerFormat = 1;

struct LedgerSql {
  // For a caller's own login, the statements on keys go through the functions of LoginSql.
  LedgerSql(const std::string& schema, bool for_logins);

  std::string table;
  std::string create_table;
  std::string create_index;
  std::string
      grantees;  // table; returns the other roles that have rights to it, as REVOKE takes them
  // The spool lets go of a write once it has committed, so that commit must be on disk.
  std::string commit_to_disk;
  std::string leave_role;  // and commit_to_disk
  std::string resume_role;
  std::string claim;   // caller, key, hash. A key in use fails it, once its owner has committed.
  std::string record;  // caller, key, hash, response. It fails with 23502 if the claim was lost.
  // Caller, key, hash, response: a claim with the response that is expected, and its correction.
  std::string claim_expecting;
  std::string correct;
  // These two lock the row, which is a write. So their commit waits for a synchronous standby,
  // which proves that the standby has the row too.
  std::string recall;  // caller, key; returns format, hash and response
  std::string exists;  // caller, key
  std::string prune;   // age in seconds, most rows
};

// What the main login runs, so that callers' own logins can reach their keys.
struct LoginSql {
  explicit LoginSql(const std::string& schema);

  std::string table;    // of each caller's login
  std::string put_key;  // these two are the functions' signatures
  std::string get_key;
  std::vector<std::string> create;  // all three
  // The ledger, those three, and the users of the callers' logins. Returns any owner whose rights
  // one of those has, whether the ledger exists, and whether the three do.
  std::string survey;
  std::string find_caller;  // caller, login
  std::string add_caller;   // caller, login
  std::string dismiss;      // the listed callers, their logins, and that of any other
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_WRITES_LEDGER_LEDGER_SQL_H_
