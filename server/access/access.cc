#include "server/access/access.h"

#include <fmt/chrono.h>
#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "text/text_file.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

constexpr std::size_t kMaxTokensFileBytes = std::size_t{1} << 20;

Failure Unauthenticated(const char* message, const char* suggestion) {
  return Permanent(v1::FAILURE_CODE_UNAUTHENTICATED, message, suggestion);
}

std::set<std::string> NamesIn(const std::string& list) {
  std::set<std::string> names;
  for (const absl::string_view name : absl::StrSplit(list, ',', absl::SkipWhitespace()))
    names.emplace(absl::StripAsciiWhitespace(name));
  return names;
}

}  // namespace

Access::Access(const AccessConfig& config, SharedStats& stats, Log& log, bool serves_scram)
    : config_(config),
      stats_(stats),
      log_(log),
      serves_scram_(serves_scram),
      admin_certificates_(NamesIn(config.admin_certificates)),
      read_only_certificates_(NamesIn(config.read_only_certificates)) {}

absl::Status Access::Load() {
  const absl::Status tokens = LoadTokens().status();
  const absl::Status certificates = LoadCertificates().status();
  CheckExpiry();
  if (tokens.ok() || certificates.ok()) return tokens.ok() ? certificates : tokens;
  return absl::InvalidArgumentError(absl::StrCat(tokens.message(), "; ", certificates.message()));
}

std::vector<std::string> Access::Reload() {
  Report("tokens", LoadTokens(), tokens_error_);
  Report("certificates", LoadCertificates(), certificates_error_);
  CheckExpiry();
  std::vector<std::string> problems = {tokens_error_, certificates_error_, expiry_error_};
  std::erase(problems, "");
  return problems;
}

absl::StatusOr<bool> Access::LoadTokens() {
  if (config_.tokens_file.empty()) return false;
  const absl::StatusOr<std::string> text = ReadSecretFile(config_.tokens_file, kMaxTokensFileBytes);
  if (text.ok() && !text->empty() && *text == tokens_text_) return false;
  absl::StatusOr<Tokens> tokens =
      text.ok() ? Tokens::Parse(*text, serves_scram_ ? &salts_ : nullptr) : text.status();
  if (!tokens.ok()) {
    return absl::InvalidArgumentError(
        absl::StrCat("PGKEEL_TOKENS_FILE: ", tokens.status().message()));
  }
  tokens_text_ = *text;
  const std::lock_guard lock(mutex_);
  tokens_ = *std::move(tokens);
  return true;
}

absl::StatusOr<bool> Access::LoadCertificates() {
  if (!encrypts()) return false;
  const absl::StatusOr<Certificates> read = ReadCertificates(config_);
  if (!read.ok()) return read.status();
  // The files that are in force are not refused when they expire: CheckExpiry tells of that.
  if (expiry_ && *read == certificates()) return false;
  if (absl::Status sound = CheckCertificates(*read, config_); !sound.ok()) return sound;
  expiry_ = ExpiryOf(*read);
  stats_.Update([this](Snapshot& snapshot) { snapshot.certificate_expiry = expiry_; });
  const std::lock_guard lock(mutex_);
  certificates_ = *read;
  return true;
}

void Access::CheckExpiry() {
  const auto now = std::chrono::floor<std::chrono::seconds>(std::chrono::system_clock::now());
  std::string error;
  if (expiry_ && *expiry_ <= now) {
    error = fmt::format(
        "A certificate that is being served expired at {:%F %T} UTC, so clients that check it "
        "cannot connect. Renew PGKEEL_TLS_CERT_FILE",
        fmt::gmtime(expiry_->time_since_epoch().count()));
  }
  if (std::exchange(expiry_error_, error) != error && !error.empty())
    log_.Error("certificate_expired", error);
}

void Access::Report(const char* what, const absl::StatusOr<bool>& changed,
                    std::string& last_error) {
  const std::string error(changed.status().message());
  const bool is_new = std::exchange(last_error, error) != error;
  if (!changed.ok()) {
    stats_.Update([](Snapshot& snapshot) { ++snapshot.failed_reloads; });
    if (is_new)
      log_.Error("reload_failed", fmt::format("The old {} stay in force: {}", what, error));
  } else if (*changed) {
    stats_.Update([](Snapshot& snapshot) { ++snapshot.reloads; });
    log_.Info("reloaded", fmt::format("New {} are in force", what));
  }
}

std::optional<Failure> Access::CheckCertificate(const std::string& common_name) const {
  if (config_.tls_client_ca_file.empty()) return std::nullopt;
  if (!common_name.empty() && Printable(common_name) == common_name) return std::nullopt;
  return Unauthenticated("The call came with no client certificate that has a common name.",
                         "Connect with a certificate from an authority that the service trusts.");
}

// Read-only outranks admin, who can have dead letters written.
Caller Access::WithCertificate(Caller caller, const std::string& common_name) const {
  const bool has_certificate = !config_.tls_client_ca_file.empty();
  caller.read_only |= has_certificate && read_only_certificates_.contains(common_name);
  caller.admin |= has_certificate && admin_certificates_.contains(common_name);
  caller.admin &= !caller.read_only;
  return caller;
}

Fallible<Caller> Access::Authenticate(const PortCredentials& credentials,
                                      const Callers& callers) const {
  const std::string& common_name = credentials.certificate_name;
  if (std::optional<Failure> failure = CheckCertificate(common_name)) return *std::move(failure);
  if (!authenticates()) return Caller();
  const std::vector<Tokens::Entry> tokens = TokensOf(credentials.user);
  const auto token = std::ranges::find(tokens, credentials.token_digest, &Tokens::Entry::digest);
  if (has_tokens() && token == tokens.end()) {
    return Unauthenticated("The password is no token of that user.",
                           "Use a name and its token from the service's PGKEEL_TOKENS_FILE.");
  }
  if (!has_tokens() && credentials.user != common_name) {
    return Unauthenticated("The user is not the common name of the client certificate.",
                           "Connect with that name as the user.");
  }
  const Caller caller =
      WithCertificate(has_tokens() ? token->caller : Caller{common_name}, common_name);
  const bool may_write =
      std::ranges::any_of(tokens, [](const Tokens::Entry& one) { return !one.caller.read_only; });
  if (!caller.read_only || (!may_write && !callers.For(caller.name)->login.empty())) return caller;
  return Permanent(v1::FAILURE_CODE_PERMISSION_DENIED,
                   "The credential is read-only, and on this port only a role can enforce that.",
                   "Give its name a login whose role cannot write, and no credential that may.");
}

std::vector<Tokens::Entry> Access::TokensOf(const std::string& name) const {
  const std::lock_guard lock(mutex_);
  return tokens_.Of(name);
}

Fallible<Caller> Access::Authenticate(const Credentials& credentials) const {
  const std::string& common_name = credentials.certificate_name;
  if (std::optional<Failure> failure = CheckCertificate(common_name)) return *std::move(failure);
  if (!has_tokens())
    return authenticates() ? WithCertificate({common_name}, common_name) : Caller{.admin = true};
  const std::string& header = credentials.authorization;
  constexpr std::size_t kSchemeBytes = sizeof("bearer");
  if (!absl::StartsWithIgnoreCase(header, "bearer ")) {
    return Unauthenticated("The call has no bearer token.",
                           "Send the header \"authorization: Bearer TOKEN\".");
  }
  const std::string token(absl::StripAsciiWhitespace(header.substr(kSchemeBytes)));
  const std::lock_guard lock(mutex_);
  std::optional<Caller> caller = tokens_.Find(token);
  if (!caller) {
    return Unauthenticated(
        "The token is not one that this service knows.",
        "Check it against the service's PGKEEL_TOKENS_FILE; it may have been replaced.");
  }
  return WithCertificate(*std::move(caller), common_name);
}

std::vector<std::string> Access::Strangers(const Callers& callers) const {
  std::vector<std::string> warnings;
  if (config_.tokens_file.empty() && authenticates())
    return warnings;  // a certificate may have any name
  const std::lock_guard lock(mutex_);
  for (const auto& [name, terms] : callers.listed) {
    if (tokens_.Of(name).empty())
      warnings.push_back(
          fmt::format("PGKEEL_CALLERS_FILE lists \"{}\", but no token has that name", name));
  }
  return warnings;
}

Certificates Access::certificates() const {
  const std::lock_guard lock(mutex_);
  return certificates_;
}

}  // namespace pgkeel
