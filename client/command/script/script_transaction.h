// The transaction that a script runs in: a Transaction if that will do, and otherwise a Session's.
#ifndef PGKEEL_CLIENT_COMMAND_SCRIPT_SCRIPT_TRANSACTION_H_
#define PGKEEL_CLIENT_COMMAND_SCRIPT_SCRIPT_TRANSACTION_H_

#include <memory>
#include <vector>

#include "pgkeel/client.h"

namespace pgkeel::command {

class ScriptTransaction {
 public:
  // The timeout covers all of it.
  static Expected<std::unique_ptr<ScriptTransaction>> Begin(const Client& client,
                                                            const CallOptions& options,
                                                            bool needs_session);

  // A session in which only the script's own statements begin and end transactions.
  static Expected<std::unique_ptr<ScriptTransaction>> OpenWithoutBegin(const Client& client,
                                                                       const CallOptions& options);

  ScriptTransaction() = default;
  ScriptTransaction(const ScriptTransaction&) = delete;
  ScriptTransaction& operator=(const ScriptTransaction&) = delete;
  virtual ~ScriptTransaction() = default;

  // Only a session uses the functions of `step`. Otherwise the rows are in the result.
  virtual Expected<v1::Result> Execute(v1::Statement statement, StepOptions step) = 0;
  // Returns the commit's notices.
  virtual Expected<std::vector<v1::Diagnostic>> Commit() = 0;
  virtual void Rollback() = 0;
  // Whether the last statement that succeeded could still be rolled back.
  virtual bool in_block() const = 0;
};

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_SCRIPT_SCRIPT_TRANSACTION_H_
