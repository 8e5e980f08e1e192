#include "server/session/session_state.h"

#include <algorithm>
#include <array>
#include <utility>

namespace pgkeel {
namespace {

constexpr std::size_t kMaxIdleCustomNames = 1000;

constexpr std::array<std::string_view, 10> kPinNames = {
    "request",
    "an earlier statement",
    "settings",
    "advisory lock",
    "temporary object",
    "held cursor",
    "prepared statement",
    "LISTEN",
    "state that no reset undoes",
    "state that is not known",
};

bool IsCustomSetting(const std::string& name) { return name.find('.') != std::string::npos; }

}  // namespace

SessionState::SessionState(Pinning pinning, Settings start)
    : pinning_(pinning), start_(std::move(start)) {
  for (const auto& [name, value] : start_) {
    if (IsCustomSetting(name)) custom_names_.insert(name);
  }
}

bool SessionState::HasCertainPin() const {
  return Has(Pin::kAsked) || Has(Pin::kStatement) || named_lasting_ || too_many_names_;
}

bool SessionState::pinned() const {
  if (pinning_ == Pinning::kImpossible) return false;
  return pins_.any() || HasCertainPin() ||
         (question_ != Question::kNone && transaction_ == Transaction::kNone);
}

std::vector<std::string_view> SessionState::PinNames() const {
  std::vector<std::string_view> names;
  for (std::size_t i = 0; i < pins_.size() && pinning_ != Pinning::kImpossible; ++i) {
    if (pins_.test(i)) names.push_back(kPinNames.at(i));
  }
  return names;
}

bool SessionState::MightDoWithoutPin() const {
  return pinning_ == Pinning::kSticky && (Has(Pin::kStatement) || Has(Pin::kSettings)) &&
         !Has(Pin::kAsked) && !Has(Pin::kLasting);
}

void SessionState::NoteSent(Suspicion::Of suspicion, const Suspicion& statement,
                            const SessionEffects& effects) {
  if (pinning_ == Pinning::kAlways) AskForPin();
  expects_pin_ |= pinning_ == Pinning::kSticky && effects.state == SessionEffects::State::kKept;
  // No rollback releases a lock, so the caller hears of it even while a transaction is open.
  if (effects.takes_lock) Set(Pin::kLock);
  if (effects.control == SessionEffects::Control::kRollback) NoteUndone();
  const bool has_state = pins_.any() || !own_.empty() || question_ != Question::kNone;
  if (suspicion == Suspicion::Of::kSetting) {
    const std::string& name = statement.names->front();
    named_.insert(name);
    if (IsCustomSetting(name)) custom_names_.insert(name);
    question_ = std::max(question_, Question::kNamed);
  } else if (suspicion == Suspicion::Of::kAnything ||
             (suspicion == Suspicion::Of::kRemoving && has_state)) {
    question_ = Question::kFull;
  }
  if (custom_names_.size() <= kMaxCustomNames) return;
  too_many_names_ = true;
  Set(Pin::kUnknown);
}

void SessionState::NoteResult(const SessionEffects& effects, bool outlives_reset, bool succeeded) {
  expects_pin_ = false;
  if (outlives_reset) {
    named_lasting_ = true;
    Set(Pin::kLasting);
  }
  if (!succeeded) return;
  if (effects.state == SessionEffects::State::kDiscarded) Discard();
  if (effects.state == SessionEffects::State::kKept && pinning_ == Pinning::kSticky)
    Set(Pin::kStatement);
}

void SessionState::NoteUndone() {
  if (question_ == Question::kNamed) question_ = Question::kFull;
}

void SessionState::Discard() {
  for (const auto& [name, value] : std::exchange(own_, {})) {
    if (IsCustomSetting(name) && pinning_ == Pinning::kWhenNeeded) blank_.insert(name);
  }
  if (too_many_names_) *this = SessionState(pinning_, std::move(start_));
  LeaveConnection();
  if (pinning_ == Pinning::kAlways) AskForPin();
}

void SessionState::LeaveConnection() {
  transaction_ = Transaction::kNone;
  block_ = Block::kNone;
  pins_.reset();
  expects_pin_ = named_lasting_ = false;
  question_ = Question::kNone;
  named_.clear();
  if (pinning_ != Pinning::kWhenNeeded) own_.clear();
  unapplied_.reset();
}

SessionState::Question SessionState::question() const {
  const bool pointless = pinning_ == Pinning::kImpossible || HasCertainPin() || expects_pin_;
  return pointless ? Question::kNone : question_;
}

bool SessionState::MayHaveOwnObjects() const {
  return question_ == Question::kFull || Has(Pin::kPrepared) || Has(Pin::kTemporary);
}

void SessionState::Learn(const Findings& findings) {
  if (question_ == Question::kFull) {
    LearnAll(findings);
  } else {
    for (const std::string& name : named_) {
      own_.erase(name);
      if (const auto found = findings.settings.find(name); found != findings.settings.end())
        LearnSetting(name, found->second);
      if (findings.defaults.contains(name) && spelled_start_.contains(name))
        LearnSetting(name, findings.defaults.at(name));
    }
  }
  Set(Pin::kSettings, pinning_ != Pinning::kWhenNeeded && !own_.empty());
  question_ = Question::kNone;
  named_.clear();
}

void SessionState::LearnAll(const Findings& findings) {
  pins_.reset();
  for (const Pin pin : findings.pins) Set(pin);
  const std::map<std::string, std::string> before = std::exchange(own_, {});
  for (const auto& [name, value] : findings.settings) LearnSetting(name, value);
  for (const auto& [name, value] : before) {
    if (IsCustomSetting(name) && !findings.settings.contains(name)) blank_.insert(name);
  }
  for (const auto& [name, value] : start_) {
    if (findings.settings.contains(name) || !unapplied_) continue;
    // A function's RESET leads to the database's value, where it should lead to the start-up
    // option. Functions often say RESET ROLE, and seldom SET ROLE NONE.
    const auto found = findings.defaults.find(name);
    const bool was_set = found != findings.defaults.end() &&
                         (name != "role" || named_.contains(name) ||
                          (before.contains(name) && before.at(name) == found->second));
    if (was_set) {
      LearnSetting(name, found->second);
    } else {
      unapplied_->insert(name);
    }
  }
  // A prepared statement or a cursor may still use a name that has yet to be set.
  if (custom_names_.size() > kMaxIdleCustomNames && pins_.none()) {
    std::erase_if(custom_names_, [&](const std::string& name) {
      return !findings.settings.contains(name) && !spelled_start_.contains(name);
    });
  }
}

void SessionState::LearnSetting(const std::string& name, const std::string& value) {
  const auto start = spelled_start_.find(name);
  if (start != spelled_start_.end() && start->second == value) return;
  own_[name] = value;
  blank_.erase(name);
  if (IsCustomSetting(name)) custom_names_.insert(name);
}

void SessionState::QuestionFailed() {
  question_ = Question::kFull;
  Set(Pin::kUnknown);
}

Settings SessionState::EffectiveSettings() const {
  std::map<std::string, std::string> merged = own_;
  // A new session user starts without a role.
  for (const auto& [name, value] : start_) {
    if (name != "role" || !own_.contains("session_authorization")) merged.emplace(name, value);
  }
  Settings settings(merged.begin(), merged.end());
  PutRoleLast(settings);
  return settings;
}

Settings SessionState::Unapplied() const {
  if (unapplied_ && unapplied_->empty()) return {};
  Settings settings = EffectiveSettings();
  if (unapplied_) {
    std::erase_if(settings,
                  [&](const auto& setting) { return !unapplied_->contains(setting.first); });
  }
  return settings;
}

void SessionState::Applied(const std::map<std::string, std::string>& spelled) {
  for (const auto& [name, value] : spelled) {
    if (!own_.contains(name) && std::ranges::count(start_, name, &Settings::value_type::first) > 0)
      spelled_start_[name] = value;
  }
  unapplied_.emplace();
}

void SessionState::AddStart(const std::string& name, const std::string& value) {
  if (std::ranges::count(start_, name, &Settings::value_type::first) == 0)
    start_.emplace(start_.begin(), name, value);
}

}  // namespace pgkeel
