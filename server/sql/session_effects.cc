#include "server/sql/session_effects.h"

#include <algorithm>

#include "absl/strings/ascii.h"
#include "server/sql/effects.h"

namespace pgkeel {
namespace {

using Placement = SessionEffects::Placement;
using Control = SessionEffects::Control;
using Copy = SessionEffects::Copy;
using State = SessionEffects::State;

bool RollsBackToSavepoint(const Words& s) {
  return s.At(0, {"rollback"}) && (s.At(1, {"to"}) || s.At(2, {"to"}));
}

Control ControlOf(const Words& s) {
  if (s.At(0, {"begin", "start"})) return Control::kBegin;
  if (s.At(0, {"prepare"}) && s.At(1, {"transaction"}) && !s.At(2, {"as", "("}))
    return Control::kPrepare;
  if (s.At(1, {"prepared"}) || RollsBackToSavepoint(s)) return Control::kNone;
  if (s.At(0, {"commit", "end"})) return Control::kCommit;
  return s.At(0, {"rollback", "abort"}) ? Control::kRollback : Control::kNone;
}

Copy CopyOf(const Words& s) {
  if (!s.At(0, {"copy"})) return Copy::kNone;
  int depth = 0;
  for (std::size_t i = 0; i < s.tokens().size(); ++i) {
    if (s.At(i, {"("})) ++depth;
    if (s.At(i, {")"})) --depth;
    if (depth != 0 || !s.At(i, {"from", "to"})) continue;
    if (!s.At(i + 1, {"stdin", "stdout"})) return Copy::kNone;
    return s.At(i, {"from"}) ? Copy::kFromClient : Copy::kToClient;
  }
  return Copy::kNone;
}

// Whether token `i` begins a SET that outlasts its transaction.
bool SetsForSession(const Words& s, std::size_t i) {
  return s.At(i, {"set"}) &&
         (!s.At(i + 1, {"local", "constraints", "transaction"}) || s.At(i + 2, {"."}));
}

bool SetsToDefault(const Words& s) {
  return s.Has({"to", "=", "zone", "authorization"}, {"default"}) || s.Has({"zone"}, {"local"});
}

// Whether token `i` begins a DECLARE ... WITH HOLD.
bool DeclaresHeldCursor(const Words& s, std::size_t i) {
  if (!s.At(i, {"declare"})) return false;
  for (; i < s.tokens().size() && !s.At(i, {"for", ";"}); ++i) {
    if (s.At(i, {"with"}) && s.At(i + 1, {"hold"})) return true;
  }
  return false;
}

Placement BlockOf(const Words& s) {
  if (s.At(0, {"savepoint", "release"}) || RollsBackToSavepoint(s)) return Placement::kOnlyCallers;
  const bool unwanted = s.At(0, {"lock"}) || (s.At(0, {"declare"}) && !DeclaresHeldCursor(s, 0)) ||
                        (s.At(0, {"set"}) && !SetsForSession(s, 0)) ||
                        (s.At(0, {"discard"}) && s.At(1, {"all"}));
  return unwanted ? Placement::kUnwanted : Placement::kIndifferent;
}

// Whether the last argument of the call of set_config at token `i` is plainly true.
bool SetsLocally(const Words& s, std::size_t i) {
  int depth = 0;
  for (++i; i < s.tokens().size(); ++i) {
    if (s.At(i, {"("})) ++depth;
    if (!s.At(i, {")"}) || --depth > 0) continue;
    const std::string_view last = s.tokens()[i - 1].text;
    return s.At(i - 2, {","}) &&
           (s.At(i - 1, {"true"}) || last.starts_with("'t") || last.starts_with("'on'"));
  }
  return false;
}

State StateOfCall(const Words& s, std::size_t i) {
  const std::string name = s.NameAt(i);
  if (name.starts_with("pg_advisory_lock") || name.starts_with("pg_try_advisory_lock"))
    return State::kTakesLock;
  if (name.starts_with("pg_advisory_unlock")) return State::kReleasesLocks;
  const bool keeps = (name == "set_config" && !SetsLocally(s, i)) || LeavesLastingState(name);
  return keeps ? State::kKept : State::kNone;
}

// Whether the command that starts at token `i` leaves state by its kind.
bool CommandKeepsState(const Words& s, std::size_t i) {
  if (SetsForSession(s, i) || DeclaresHeldCursor(s, i) || s.At(i, {"load"})) return true;
  if (s.At(i, {"prepare"})) return ControlOf(s) != Control::kPrepare;
  return s.At(i, {"update"}) && (s.At(i + 1, {"pg_settings"}) || s.At(i + 3, {"pg_settings"}));
}

// Whether token `i` makes an object temporary, and it outlasts its transaction.
bool MakesTemporary(const Words& s, std::size_t i) {
  const bool by_word = s.At(i, {"temp", "temporary"}) &&
                       s.At(i - 1, {"create", "replace", "global", "local", "into"}) &&
                       !s.At(i - 2, {"insert", "merge"});
  const bool by_schema = s.At(i, {"pg_temp"}) && s.At(i + 1, {"."}) &&
                         (s.At(0, {"create"}) || s.At(i - 1, {"into", "table"}));
  if (!by_word && !by_schema) return false;
  for (; i < s.tokens().size() && !s.At(i, {";"}); ++i) {
    if (s.At(i, {"commit"}) && s.At(i + 1, {"drop"})) return false;
  }
  return true;
}

// `is_code`: the words are a DO block's, where commands also start in the middle.
void ReadVisibleState(const Words& s, bool is_code, SessionEffects& effects) {
  for (std::size_t i = 0; i < s.tokens().size(); ++i) {
    const bool starts = i == 0 || (is_code && s.At(i - 1, {";", "begin", "then", "else", "loop"}));
    State state = s.At(i + 1, {"("}) ? StateOfCall(s, i) : State::kNone;
    effects.takes_lock |= state == State::kTakesLock;
    if ((starts && CommandKeepsState(s, i)) || MakesTemporary(s, i)) state = State::kKept;
    effects.state = std::max(effects.state, state);
  }
}

void ReadState(const Words& s, SessionEffects& effects) {
  if (s.At(0, {"discard"}) && s.At(1, {"all"})) effects.state = State::kDiscarded;
  // A definition only names what its object will do.
  const bool defines = s.At(0, {"create"}) && s.Has({"function", "procedure", "view", "rule"}) &&
                       !s.Has({"table", "materialized"});
  ReadVisibleState(s, /*is_code=*/false, effects);
  if (defines && !s.Has({"temp", "temporary", "pg_temp"})) effects = {};
  if (s.At(0, {"do"})) effects.AddState(SessionEffectsOfCode(Words(s.Code())));
}

bool NamesUtf8(const Words& s, std::size_t i) {
  if (i >= s.tokens().size()) return true;
  std::string name;
  for (const char c : s.tokens()[i].text) {
    if (absl::ascii_isalnum(c)) name += absl::ascii_tolower(c);
  }
  return name == "utf8" || name == "unicode" || name == "default" || name.empty();
}

bool LeavesUtf8(const Words& s) {
  for (std::size_t i = 0; i + 2 < s.tokens().size(); ++i) {
    if (s.At(i, {"set_config"}) && s.tokens()[i + 2].text.starts_with("'client_encoding'") &&
        !NamesUtf8(s, i + 4))
      return true;
  }
  if (!s.At(0, {"set"})) return false;
  const std::size_t at = s.At(1, {"session", "local"}) ? 2 : 1;
  if (s.At(at, {"names"}) && !s.At(at + 1, {"."})) return !NamesUtf8(s, at + 1);
  return SettingAt(s, at) == "client_encoding" && !NamesUtf8(s, at + 2);
}

}  // namespace

void SessionEffects::AddState(const SessionEffects& part) {
  state = std::max(state, part.state);
  takes_lock |= part.takes_lock;
  if (!objection.empty()) return;
  objection = part.objection;
  alternative = part.alternative;
}

SessionEffects SessionEffectsOfCode(const Words& code) {
  SessionEffects effects;
  ReadVisibleState(code, /*is_code=*/true, effects);
  return effects;
}

SessionEffects SessionEffectsOf(const Words& s) {
  SessionEffects effects{.control = ControlOf(s), .copy = CopyOf(s)};
  if (effects.control != Control::kNone) {
    effects.chains = s.Has({"and"}, {"chain"});
    effects.names_isolation = s.Has({"isolation"});
    effects.names_deferrable = s.Has({"deferrable"});
  }
  effects.placement = effects.chains ? Placement::kOnlyCallers : BlockOf(s);
  ReadState(s, effects);
  effects.resets = s.At(0, {"reset"}) || (s.At(0, {"set"}) && SetsToDefault(s));
  if (s.tokens().empty()) {
    effects.objection = "The SQL is empty.";
    effects.alternative = "Send one statement.";
  } else if (s.At(0, {"listen"})) {
    effects.objection = "LISTEN cannot run in a session, whose connection is shared.";
    effects.alternative = "Use the Listen RPC. NOTIFY works here.";
  } else if (LeavesUtf8(s)) {
    effects.objection = "The client encoding is always UTF8.";
    effects.alternative = "Convert the text, or give COPY its ENCODING option.";
  }
  return effects;
}

std::string SettingAt(const Words& s, std::size_t i) {
  std::string name = s.NameAt(i);
  for (; s.At(i + 1, {"."}); i += 2) name += "." + s.NameAt(i + 2);
  return absl::AsciiStrToLower(name);
}

std::string SettingResetBy(const Words& s) {
  if (s.Has({"time"}, {"zone"})) return "timezone";
  if (s.Has({"session"}, {"authorization"})) return "session_authorization";
  return SettingAt(s, s.At(0, {"set"}) && s.At(1, {"session", "local"}) ? 2 : 1);
}

}  // namespace pgkeel
