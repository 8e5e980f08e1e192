// Applies a keyed write at most once, by recording its key and response in its own transaction.
#ifndef PGKEEL_SERVER_WRITES_LEDGER_LEDGER_H_
#define PGKEEL_SERVER_WRITES_LEDGER_LEDGER_H_

#include <cstdint>
#include <optional>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "pgkeel/v1/query.pb.h"
#include "server/exchange/engine.h"
#include "server/writes/ledger/ledger_entry.h"
#include "server/writes/ledger/ledger_sql.h"
#include "server/writes/ledger/write_run.h"

namespace pgkeel {

struct WriteTerms {
  // While the outcome is unknown, keep asking a database that is away until the budget ends.
  bool patient = true;
  std::string database;  // if set, only a connection with this identity will do
};

struct Applied {
  enum class FailureKind : std::uint8_t {
    kRejected,  // the database answered, and objected to this write
    kLost,      // the connection broke or went silent under it
    kAway,      // no writable database could be reached, or its standby did not confirm
    kOther,     // it looks as if any write would fail: a busy pool, a full disk, a missing ledger
  };

  v1::BatchResponse response;
  std::optional<Failure> failure;
  FailureKind failure_kind = FailureKind::kOther;  // with a failure
};

class Ledger {
 public:
  Ledger(const Config& config, Engine& engine)
      : config_(config),
        engine_(engine),
        sql_(config.writes.ledger_schema, /*for_logins=*/false),
        logins_sql_(config.writes.ledger_schema, /*for_logins=*/true),
        logins_(config.writes.ledger_schema) {}

  Task<Applied> Apply(Call& call, const Budget& budget, const KeyedWrite& write,
                      const WriteTerms& terms);

  // As write_run.h says. They must have one login.
  Task<RunResult> ApplyInOrder(Call& call, std::span<const KeyedWrite> writes,
                               const std::string& database) {
    return ApplyRun(engine_, SqlFor(writes.front().setup), call, writes, database);
  }

  // Whether a write without SQL or settings of its own would go through. It leaves no key.
  Task<bool> TakesWrites(Call& call, const Budget& budget, std::string caller, std::string login);

  // Whether the key is committed, on the synchronous standby too. Never creates the table.
  Task<Fallible<bool>> Contains(Call& call, const Budget& budget, const std::string& caller,
                                const std::string& key);

  // Deletes a bounded number of expired keys. True if there may be more.
  Task<Fallible<bool>> Prune(Call& call, const Budget& budget);
  // Takes from logins the keys of the callers that the file no longer gives them.
  Task<> DismissFormerLogins(Call& call, const Budget& budget);
  bool used() const { return used_; }  // by this process, so the table exists

 private:
  struct Attempt;

  static v1::Statement OwnStatement(const std::string& sql,
                                    const std::vector<std::string>& params = {});
  static bool IsLostRace(const Failure& failure);  // another call has created the same thing
  const LedgerSql& SqlFor(const CallSetup& setup) const {
    return setup.login.empty() ? sql_ : logins_sql_;
  }
  // Sees to it that the write's login, if it has its own, can reach its caller's keys.
  Task<std::optional<Failure>> Admit(Call& call, const Budget& budget, const CallSetup& write);
  Task<std::optional<Failure>> CreateForLogins(Call& call, const Budget& budget,
                                               const CallSetup& owner);
  // Runs `ddl`, and takes away whatever rights default privileges gave others to its new `table`.
  Task<std::optional<Failure>> CreateOwnersAlone(Call& call, const Budget& budget,
                                                 const std::vector<v1::Statement>& ddl,
                                                 const std::string& table, const CallSetup& owner);
  Task<Attempt> TryOnce(Call& call, const Budget& budget, const KeyedWrite& write,
                        const WriteTerms& terms);
  // Gives `attempt` the ledger's answer. False, leaving it as it was, if the key is not there.
  Task<bool> Recall(Call& call, const Budget& budget, const KeyedWrite& write, Attempt& attempt);
  // After a claim has failed: puts right what the ledger lacks, if that is the cause.
  Task<> MendClaim(Call& call, const Budget& budget, const KeyedWrite& write, Attempt& attempt,
                   bool is_first);
  Task<> Create(Call& call, const Budget& budget, const KeyedWrite& write, Attempt& attempt);
  // The rows of `sql` for a key, as the primary has them and its synchronous standby confirms.
  Task<Fallible<v1::Result>> Find(Call& call, const Budget& budget, const std::string& sql,
                                  const std::string& key, CallSetup setup);
  // Runs pgkeel's own statements as one transaction, and returns the last result.
  Task<Fallible<v1::Result>> Ask(Call& call, const Budget& budget,
                                 const std::vector<v1::Statement>& statements, CallSetup setup,
                                 TransactionHooks* hooks = nullptr);

  const Config& config_;
  Engine& engine_;
  LedgerSql sql_;
  LedgerSql logins_sql_;
  LoginSql logins_;
  std::set<std::pair<std::string, std::string>> admitted_;  // callers, with their logins
  std::string dismissed_for_;                               // the text of the callers file
  bool used_ = false;
};

Failure KeyReused();

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_WRITES_LEDGER_LEDGER_H_
