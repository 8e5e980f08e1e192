// What the text of a Query or a Parse may do, as far as the port must know.
#ifndef PGKEEL_SERVER_FRONT_POSTGRES_CLIENT_SQL_H_
#define PGKEEL_SERVER_FRONT_POSTGRES_CLIENT_SQL_H_

#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <unordered_map>
#include <vector>

#include "server/plan/planner.h"

namespace pgkeel {

struct ClientSql {
  struct Statement {
    Classification kind;
    std::string subject;  // the setting that it resets, or the statement that it deallocates
    std::optional<Duration> time_limit;  // that it sets; zero if that is none, or is not plain
  };
  // A name after EXECUTE, or after PREPARE or DEALLOCATE, which only ask whether it is taken.
  struct NamedStatement {
    std::string name;
    bool runs;
  };

  // Whether a transaction block is open after it, if none was before.
  bool LeavesBlockOpen() const;
  // Whether it is one COMMIT or ROLLBACK, which alone may run in a failed transaction.
  bool OnlyEndsBlock() const;

  std::string text;
  std::vector<Statement> statements;
  std::vector<NamedStatement> named;
  bool doubtful = false;  // PostgreSQL may read it as other statements than these
  bool may_copy_in = false;
  bool sees_statements = false;   // it may use, change or list the prepared ones
  bool hides_deallocate = false;  // in a block, where no command tag reports it
  bool sets_limits = false;       // it may change a time limit
  bool resets = false;            // it may reset a start-up option
  Reservation memory;
};

using SqlPtr = std::shared_ptr<const ClientSql>;

// Stands for a text that the port has not seen, as that of a statement which SQL prepared.
const SqlPtr& UnseenSql();

// `text` may be in any encoding, and has no NUL.
Task<Fallible<SqlPtr>> ReadClientSql(Planning& planning, Call& call, const Budget& budget,
                                     std::string text);

// The texts that clients have prepared. Most prepare the same ones, and share one copy.
class SharedSql {
 public:
  SqlPtr Find(std::string_view text) const;
  // The result stands for `sql`, and must not outlive this.
  SqlPtr Add(SqlPtr sql);

 private:
  std::unordered_map<std::string_view, std::weak_ptr<const ClientSql>> texts_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_POSTGRES_CLIENT_SQL_H_
