// An error or notice from PostgreSQL, and what it means for a call. Messages are translated, so
// nothing here reads their words, except PgBouncer's, which has one SQLSTATE and one language.
#ifndef PGKEEL_SERVER_POSTGRES_SERVER_ERROR_H_
#define PGKEEL_SERVER_POSTGRES_SERVER_ERROR_H_

#include <string>
#include <string_view>

#include "server/policy/failure.h"

struct pg_result;

namespace pgkeel {

class ServerError {
 public:
  explicit ServerError(const pg_result* result);

  // With its long texts cut.
  const v1::Diagnostic& diagnostic() const { return diagnostic_; }
  const std::string& sqlstate() const { return diagnostic_.sqlstate(); }

  bool EndsSession() const;
  // A pooler or proxy says that it lost the server, which may have gone on regardless.
  bool FromMiddlebox() const;
  // The pooler had no connection free in time, so nothing reached PostgreSQL.
  bool IsPoolersQueueTimeout() const;
  // Of one that ends the session: it is about the whole server, not just this session.
  bool MeansServerIsAway() const;
  // The server ended the session over a limit of its own, so it is well.
  bool IsSessionTimeout() const;
  bool IsLockTimeout() const;
  bool IsCancel() const { return sqlstate() == "57014"; }
  bool IsInterruption() const;  // a real cancel or statement_timeout; only the time tells which
  bool IsReadOnlyViolation() const { return sqlstate() == "25006"; }
  // The statement cannot run inside a transaction block, or tried to end it.
  bool NeedsOwnTransaction() const;
  // A text that was to be prepared is valid, but is more than one statement.
  bool IsOfSeveralStatements() const {
    return sqlstate() == "42601" && routine_ == "exec_parse_message";
  }
  // It came from parsing or planning.
  bool PrecedesExecution() const;
  // It is of a kind that a stale prepared statement, or stale knowledge of its types, can cause.
  bool MayComeFromCache() const;
  // Of a Parse: the statement might be valid with other types for its parameters.
  bool MayComeFromParameterTypes() const;
  // The warning that a commit stopped waiting for its synchronous standby.
  bool IsReplicationCut() const { return routine_ == "SyncRepWaitForLSN"; }

  // Without the outcome, which depends on how far the call had come.
  Failure ToFailure() const;

 private:
  bool IsOfParsingOrPlanning() const;
  bool Raised() const;  // by a RAISE statement, which may claim any SQLSTATE

  v1::Diagnostic diagnostic_;
  std::string routine_;  // in PostgreSQL's source: unlike messages, never translated
};

// Notices travel in the response, so they may be longer than errors.
v1::Diagnostic ReadNotice(const pg_result* result);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_SERVER_ERROR_H_
