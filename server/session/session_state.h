// All that a session has, for as long as it lives: its transaction, the settings that it carries,
// its reasons to keep a connection, and what has yet to be asked of PostgreSQL. A statement's text
// says when to ask, and PostgreSQL's answer says what is there. Nothing here does I/O.
#ifndef PGKEEL_SERVER_SESSION_SESSION_STATE_H_
#define PGKEEL_SERVER_SESSION_SESSION_STATE_H_

#include <bitset>
#include <cstdint>
#include <map>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include "server/postgres/connect/connection_string.h"
#include "server/sql/session_effects.h"
#include "server/sql/suspicion.h"

namespace pgkeel {

// A reason to keep a connection between transactions.
enum class Pin : std::uint8_t {
  kAsked,
  kStatement,  // one that named state, while the session is sticky
  kSettings,
  kLock,
  kTemporary,
  kCursor,
  kPrepared,
  kListening,
  kLasting,  // state that no reset undoes
  kUnknown,  // PostgreSQL has not said
};

// PostgreSQL's answer to a question.
struct Findings {
  std::vector<Pin> pins;
  // Those that are not as the connection was opened, the role among them. Names are in lower case.
  std::map<std::string, std::string> settings;
  // Those that have that value, where PostgreSQL cannot say whether they were set to it or reset.
  std::map<std::string, std::string> defaults;
  // After the full question on the PostgreSQL port: the statements that Parse messages have made.
  std::optional<std::set<std::string>> statements;
};

class SessionState {
 public:
  // As the caller is told.
  enum class Transaction : std::uint8_t { kNone, kOpen, kFailed };
  // Whose transaction block is open, or will be once the queued commands have run.
  enum class Block : std::uint8_t {
    kNone,
    kImplicit,  // pgkeel's, which stands for PostgreSQL's implicit transaction
    kCallers,
    kEnding,  // the caller's COMMIT or ROLLBACK is on its way
  };
  enum class Question : std::uint8_t {
    kNone,
    kNamed,  // the values of named()
    kFull,
  };

  // Past this many, a session is pinned rather than followed.
  static constexpr std::size_t kMaxCustomNames = 10'000;

  // `start` act as a connection's start-up options do: SET overrides one, and RESET goes back to
  // it.
  explicit SessionState(Pinning pinning = Pinning::kSticky, Settings start = {});

  Pinning pinning() const { return pinning_; }
  void NeverPin() { pinning_ = Pinning::kImpossible; }

  Transaction transaction() const { return transaction_; }
  void set_transaction(Transaction transaction) { transaction_ = transaction; }
  Block block() const { return block_; }
  void set_block(Block block) { block_ = block; }

  // Outside a transaction, a question that is still open counts as a pin.
  bool pinned() const;
  bool holds_connection() const { return pinned() || transaction_ != Transaction::kNone; }
  bool carries() const { return pinning_ == Pinning::kWhenNeeded && !own_.empty(); }
  std::vector<std::string_view> PinNames() const;
  bool MightDoWithoutPin() const;  // if its pinning were kWhenNeeded

  // What the session does. A statement is noted when it is sent, and again with its result.
  void AskForPin() { Set(Pin::kAsked); }
  void NoteSent(Suspicion::Of suspicion, const Suspicion& statement, const SessionEffects& effects);
  void NoteResult(const SessionEffects& effects, bool outlives_reset, bool succeeded);
  // A rollback or a failure may have undone a SET.
  void NoteUndone();
  // Its connection is lost or given back, and all that was not carried with it.
  void LeaveConnection();

  // What to ask once no transaction is open. While a pin is certain, there is nothing.
  Question question() const;
  const std::set<std::string>& named() const { return named_; }
  // Those that the session may have set. Add any that a suspect statement has in it.
  std::set<std::string>& custom_names() { return custom_names_; }
  void Learn(const Findings& findings);
  void QuestionFailed();
  // Whether the connection is sure to be wanted after the statements that have been sent.
  bool WillKeepConnection() const {
    return pinning_ != Pinning::kImpossible && (HasCertainPin() || expects_pin_ || pinned());
  }
  // Whether it may have prepared statements or temporary tables of its own.
  bool MayHaveOwnObjects() const;

  const Settings& start() const { return start_; }
  // The start-up options, overridden by what it carries.
  Settings EffectiveSettings() const;
  // What the connection lacks of those, in the order in which to set them.
  Settings Unapplied() const;
  // On a new connection these are to be reset first, which makes them known there.
  std::set<std::string> Undefined() const { return unapplied_ ? std::set<std::string>() : blank_; }
  // They are in force, with these values as PostgreSQL spells them.
  void Applied(const std::map<std::string, std::string>& spelled);
  // One more start-up option, unless there is one of that name.
  void AddStart(const std::string& name, const std::string& value);

 private:
  bool Has(Pin pin) const { return pins_.test(static_cast<std::size_t>(pin)); }
  void Set(Pin pin, bool on = true) { pins_.set(static_cast<std::size_t>(pin), on); }
  bool HasCertainPin() const;
  void LearnAll(const Findings& findings);
  void LearnSetting(const std::string& name, const std::string& value);
  void Discard();

  Pinning pinning_;
  Transaction transaction_ = Transaction::kNone;
  Block block_ = Block::kNone;

  std::bitset<static_cast<std::size_t>(Pin::kUnknown) + 1> pins_;
  bool expects_pin_ = false;  // should the statements that were sent succeed
  bool named_lasting_ = false;
  bool too_many_names_ = false;

  Question question_ = Question::kNone;
  std::set<std::string> named_;
  std::set<std::string> custom_names_;

  Settings start_;
  std::map<std::string, std::string> spelled_start_;
  std::map<std::string, std::string> own_;  // those that differ from the start-up options
  // Custom settings that it has reset. They read as '' on a connection that has had them, and would
  // be an error on another.
  std::set<std::string> blank_;
  // The start-up options that are to be set again. Nothing: all of the settings are.
  std::optional<std::set<std::string>> unapplied_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SESSION_SESSION_STATE_H_
