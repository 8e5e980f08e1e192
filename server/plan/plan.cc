#include "server/plan/plan.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <utility>

#include "absl/strings/ascii.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

constexpr std::size_t kMaxSettings = 100;
constexpr std::uint64_t kManyRows = 10000;

bool HasNul(const std::string& text) { return text.find('\0') != std::string::npos; }

// The call's own settings outrank its caller's, which `setup` has.
std::optional<Failure> ReadSettings(const v1::CallOptions& options, const Origin& origin,
                                    CallSetup& setup) {
  if (options.settings().empty()) return std::nullopt;
  const Settings callers = std::exchange(setup.settings, {});
  // A buffered write has both kinds among its own.
  if (options.settings().size() > kMaxSettings && !origin.own) {
    return InvalidRequest(fmt::format("The call has {} settings; the limit is {}.",
                                      options.settings().size(), kMaxSettings),
                          "Send fewer.");
  }
  for (const auto& [given_name, value] : options.settings()) {
    const std::string name = absl::AsciiStrToLower(given_name);
    const auto refuse = [&](const char* why, const char* instead) {
      return InvalidRequest(
          fmt::format("The setting \"{}\" {}.", Printable(ClipUtf8(name, 100)), why), instead);
    };
    if (HasNul(name) || HasNul(value)) return refuse("holds a NUL character", "Remove it.");
    if (const char* instead = AdviceOnReservedSetting(name))
      return refuse("is pgkeel's own", instead);
    if (std::ranges::count(setup.settings, name, &Settings::value_type::first) > 0) {
      return refuse("is given twice", "Names ignore case; send it once.");
    }
    setup.settings.emplace_back(name, value);
  }
  for (const auto& [name, value] : callers) {
    if (std::ranges::count(setup.settings, name, &Settings::value_type::first) == 0)
      setup.settings.emplace_back(name, value);
  }
  setup.UseSettings(std::move(setup.settings));
  return std::nullopt;
}

std::optional<Failure> Objection(const Classification& kind, RunsIn runs_in) {
  const SessionEffects& session = kind.session;
  if (runs_in == RunsIn::kSession) {
    if (session.objection.empty()) return std::nullopt;
    return InvalidRequest(std::string(session.objection), std::string(session.alternative));
  }
  if (kind.scope != Classification::Scope::kRefused &&
      (kind.scope != Classification::Scope::kTransaction ||
       runs_in == RunsIn::kSharedTransaction)) {
    return std::nullopt;
  }
  Failure failure = InvalidRequest(std::string(kind.objection), std::string(kind.alternative));
  failure.set_needs_session(session.objection.empty());
  return failure;
}

// What the check before a commit would not see.
std::optional<Failure> ObjectionToReader(const Classification& kind) {
  if (kind.effects.sets_read_write)
    return CallerIsReadOnly("it cannot make a transaction writable.");
  if (kind.session.control == SessionEffects::Control::kPrepare)
    return CallerIsReadOnly("it cannot prepare a transaction.");
  // Such a text could pass for one that needs no transaction.
  if (kind.kind_in_doubt)
    return CallerIsReadOnly(
        fmt::format("only its queries may be over {} KiB long.", kScanWindowBytes >> 10));
  return std::nullopt;
}

}  // namespace

std::optional<Failure> ReadDuration(const google::protobuf::Duration& given, const char* name,
                                    std::optional<Duration>& out) {
  constexpr std::int64_t kLongerThanAnyLimit = 1'000'000'000;
  out =
      std::chrono::seconds(std::clamp(given.seconds(), -kLongerThanAnyLimit, kLongerThanAnyLimit)) +
      Duration(given.nanos());
  if (out > 0s) return std::nullopt;
  return InvalidRequest(fmt::format("{} is not a positive duration.", name),
                        "Give a positive duration, or leave the field unset.");
}

void CallSetup::UseSettings(Settings given) {
  settings = std::move(given);
  PutRoleLast(settings);
  cache_context.clear();
  for (const auto& [name, value] : settings) {
    // An application's own (app.tenant_id) and labels are never read by the parser.
    if (name.find('.') != std::string::npos || name == "application_name") continue;
    cache_context.append(name).append(1, '\0').append(value).append(1, '\0');
  }
}

std::string CallSetup::CachedPlanContext() const {
  std::string context = caller;
  for (const auto& [name, value] : settings) {
    context.append(1, '\0').append(name).append(1, '\0').append(value);
  }
  return context;
}

bool CallSetup::MayPutOffReset() const {
  // A session's role would stay in force, and may lack the right to what the next lease does first.
  const bool leaves_role =
      keeps_state() && !settings.empty() &&
      (settings.back().first == "role" || settings.back().first == "session_authorization");
  return stateless_functions && !guarded && !leaves_role;
}

std::string CallSetup::PoolContext() const {
  return (MayPutOffReset() ? "=" : "-") + CachedPlanContext();
}

Failure CallerIsReadOnly(std::string message) {
  return Permanent(v1::FAILURE_CODE_PERMISSION_DENIED,
                   "The caller is read-only: " + std::move(message),
                   "Write with a token or a certificate that is not read-only.");
}

CallSetup DefaultSetup(const Origin& origin) {
  CallSetup setup{
      .caller = origin.caller, .read_only = origin.read_only, .guarded = origin.read_only};
  const CallerTerms& terms = *origin.terms;
  setup.login = terms.login;
  setup.stateless_functions = terms.stateless_functions;
  if (!terms.settings.empty()) setup.UseSettings(terms.settings);
  // Released drivers take a session that is not pinned to have no state, so when_needed is theirs
  // to ask for.
  if (terms.pinning == Pinning::kAlways) setup.pinning = v1::PINNING_ALWAYS;
  setup.refuses_pins = origin.multiplexed;
  if (origin.own) setup.waits_for_database = false;  // it has its own ways of trying again
  return setup;
}

Fallible<CallSetup> PlanCall(const v1::CallOptions& options, const Origin& origin) {
  CallSetup setup = DefaultSetup(origin);
  setup.read_only |= options.read_only();
  setup.deferrable = options.deferrable();
  if (options.wait_for_database() && options.fail_fast()) {
    return InvalidRequest("options.wait_for_database and options.fail_fast are both set.",
                          "Set one of them, or neither.");
  }
  if (options.fail_fast()) setup.waits_for_database = false;
  if (options.wait_for_database() && !origin.own) setup.waits_for_database = true;
  if (options.packed_rows())
    setup.packing = options.large_rows_unpacked() ? Packing::kPackedWhereItFits : Packing::kPacked;
  constexpr std::array kLevels = {"", "read committed", "repeatable read", "serializable"};
  if (!v1::Isolation_IsValid(options.isolation())) {
    return InvalidRequest(
        fmt::format("options.isolation is {}, which is no level.", +options.isolation()),
        "Use a value of the Isolation enum.");
  }
  if (!v1::Pinning_IsValid(options.pinning())) {
    return InvalidRequest(
        fmt::format("options.pinning is {}, which is no mode.", +options.pinning()),
        "Use a value of the Pinning enum.");
  }
  if (options.pinning() != v1::PINNING_UNSPECIFIED) setup.pinning = options.pinning();
  setup.isolation = kLevels.at(options.isolation());
  std::optional<Failure> failure = ReadSettings(options, origin, setup);
  if (!failure && options.has_timeout()) {
    failure = ReadDuration(options.timeout(), "options.timeout", setup.timeout);
  }
  if (!failure && options.has_leak_detection_timeout()) {
    failure = ReadDuration(options.leak_detection_timeout(), "options.leak_detection_timeout",
                           setup.leak_limit);
  }
  if (failure) return *std::move(failure);
  return setup;
}

Fallible<PlannedStatement> CheckStatement(const v1::Statement& statement, Classification kind,
                                          const CallSetup& setup, RunsIn runs_in) {
  if (auto failure = Objection(kind, runs_in)) return *std::move(failure);
  if (setup.refuses_pins && kind.session.Pins()) {
    Failure failure =
        InvalidRequest("The statement leaves state that would end with this call.",
                       "Run it in a Session, or through Query if that is what you want.");
    failure.set_needs_session(true);
    return failure;
  }
  if (auto failure = setup.guarded ? ObjectionToReader(kind) : std::nullopt)
    return *std::move(failure);
  if (setup.read_only && kind.effects.sets_read_write) {
    return InvalidRequest("A read-only call cannot make its transaction writable.",
                          "Send the call without options.read_only.");
  }
  if (kind.session.copy != SessionEffects::Copy::kNone && !statement.params().empty()) {
    return InvalidRequest("COPY takes no parameters.", "Write the values in the SQL.");
  }
  kind.complexity.many_rows = statement.max_rows() > kManyRows;
  auto shape = CheckParameters(statement.params(), statement.param_types());
  if (!shape.ok()) return std::move(shape.failure());
  return PlannedStatement{.request = &statement,
                          .kind = std::move(kind),
                          .shape = std::move(*shape),
                          .packing = setup.packing};
}

}  // namespace pgkeel
