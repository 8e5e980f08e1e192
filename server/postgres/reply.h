// One answer from PostgreSQL, and the command that it answers.
#ifndef PGKEEL_SERVER_POSTGRES_REPLY_H_
#define PGKEEL_SERVER_POSTGRES_REPLY_H_

#include <cstdint>
#include <memory>
#include <optional>
#include <string_view>

#include "server/values/types.h"

struct pg_result;

namespace pgkeel {

// Of one statement.
inline constexpr int kMaxNotices = 100;
inline constexpr std::size_t kMaxNoticeBytes = std::size_t{64} << 10;

// Why a command was sent.
enum class Purpose : std::uint8_t {
  kSetup,      // BEGIN, and whatever else of pgkeel's own comes before a statement
  kLimit,      // sets or reads statement_timeout
  kSettings,   // the call's settings
  kCarry,      // puts a session's settings in force on a new lease
  kDiscard,    // drops the plans of earlier calls
  kScan,       // fails if an earlier call left a statement that SQL prepared
  kDescribe,   // asks for a statement's types without running it
  kTrial,      // as kDescribe, where an error need not be the last word
  kRecheck,    // fails, in a way that can be undone, if types that were learnt earlier are stale
  kQuestion,   // asks for one value
  kChanged,    // says whether the transaction that is about to commit changed anything
  kSurvey,     // asks what state the session has
  kOutdated,   // returns a row if the statement before it has outdated compiled functions
  kStatement,  // the caller's own
  kClaim,      // takes an idempotency key in the ledger
  kRecord,     // stores the response there, or otherwise readies the commit
  kGuard,      // fails if a read-only caller's transaction has something to commit
  kCommit,
  kProof,       // a later commit, whose confirmation covers those before it
  kLookUp,      // reads pg_type
  kStandbys,    // asks whether there is a synchronous standby
  kPing,        // the validation query
  kReset,       // returns the session to its baseline
  kLasting,     // fails, or says true, if there is state that only closing the connection removes
  kResetCheck,  // the last of a reset, which says whether that sufficed
  kSync,        // ends a flight
};

inline bool IsSetup(Purpose purpose) {
  return purpose == Purpose::kSetup || purpose == Purpose::kLimit ||
         purpose == Purpose::kSettings || purpose == Purpose::kCarry ||
         purpose == Purpose::kDiscard || purpose == Purpose::kScan;
}

struct Command {
  Purpose purpose;
  std::uint32_t statement = 0;    // which of the call's statements it serves
  std::uint8_t rows_at_once = 1;  // that libpq may gather before it shows any
  bool callers = false;           // a kCommit that is itself one of them
};

class Reply {
 public:
  enum class Kind : std::uint8_t {
    kRow,
    kCopyReady,  // the server waits for the data of a COPY FROM STDIN
    kCopyData,   // one row of a COPY TO STDOUT
    kDone,       // the command succeeded
    kError,      // it failed, and PostgreSQL skips the rest of the flight
    kLanded,     // the flight is over
  };

  struct Clear {
    void operator()(pg_result* result) const;
    void operator()(char* memory) const;
  };
  using Result = std::unique_ptr<pg_result, Clear>;

  Reply(Kind kind, Command command, Result result)
      : kind_(kind), command_(command), result_(std::move(result)) {}
  Reply(Command command, std::unique_ptr<char, Clear> copy_data, std::size_t size)
      : kind_(Kind::kCopyData),
        command_(command),
        copy_data_(std::move(copy_data)),
        copy_size_(size) {}

  Kind kind() const { return kind_; }
  Command command() const { return command_; }
  const pg_result* result() const { return result_.get(); }

  int columns() const;
  std::string_view ColumnName(int column) const;
  TypeOid ColumnType(int column) const;
  std::int32_t ColumnModifier(int column) const;
  // Of a column that a description shows: the most that its text can take, if there is a limit.
  std::optional<std::size_t> ColumnWidth(int column) const;
  // A kRow may be several, and starts at the first. False if there is no other.
  bool NextRow();
  // Of a kRow, or of the first row of one of pgkeel's own commands. Nothing for NULL.
  std::optional<std::string_view> Cell(int column) const;

  std::string_view copy_data() const { return {copy_data_.get(), copy_size_}; }

  std::string_view tag() const;
  std::uint64_t rows_affected() const;

  // Of a description.
  int parameters() const;
  TypeOid ParameterType(int parameter) const;

 private:
  Kind kind_;
  Command command_;
  Result result_;
  int row_ = 0;
  std::unique_ptr<char, Clear> copy_data_;
  std::size_t copy_size_ = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_REPLY_H_
