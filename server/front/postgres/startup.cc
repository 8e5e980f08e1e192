#include "server/front/postgres/startup.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <utility>

#include "absl/strings/ascii.h"
#include "server/front/postgres/errors.h"
#include "server/postgres/relay/message.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

void Give(std::string_view given, std::string_view value, Settings& settings) {
  std::string name = absl::AsciiStrToLower(std::string(given));
  std::erase_if(settings, [&](const auto& earlier) { return earlier.first == name; });
  settings.emplace_back(std::move(name), value);
}

// White space parts them, and a backslash takes the next character as it is.
std::vector<std::string> ArgumentsIn(std::string_view options) {
  std::vector<std::string> arguments(1);
  for (std::size_t i = 0; i < options.size(); ++i) {
    if (absl::ascii_isspace(options[i])) {
      arguments.emplace_back();
    } else {
      if (options[i] == '\\') ++i;
      if (i < options.size()) arguments.back() += options[i];
    }
  }
  std::erase(arguments, "");
  return arguments;
}

std::optional<Failure> ReadOptions(std::string_view options, Settings& settings) {
  const std::vector<std::string> arguments = ArgumentsIn(options);
  for (std::size_t i = 0; i < arguments.size(); ++i) {
    const std::string& flag = arguments[i];
    std::string setting = flag.starts_with("-c") || flag.starts_with("--") ? flag.substr(2) : "";
    if (flag == "-c" && i + 1 < arguments.size()) setting = arguments[++i];
    const std::size_t equals = setting.find('=');
    if (equals == std::string::npos || equals == 0) {
      return WithSqlstate(
          InvalidRequest(fmt::format("The start-up option \"{}\" is no setting with a value.",
                                     ClipUtf8(arguments[i], 100)),
                         "Write each as -c name=value."),
          "42601");
    }
    std::string name = setting.substr(0, equals);
    std::ranges::replace(name, '-', '_');
    Give(name, setting.substr(equals + 1), settings);
  }
  return std::nullopt;
}

bool MeansOff(std::string_view value) {
  constexpr std::array<std::string_view, 6> kWords = {"0", "f", "false", "n", "no", "off"};
  return std::ranges::count(kWords, absl::AsciiStrToLower(std::string(value))) > 0;
}

Failure Unsupported(std::string message, std::string suggestion) {
  return WithSqlstate(InvalidRequest(std::move(message), std::move(suggestion)), "0A000");
}

}  // namespace

Fallible<Startup> ReadStartup(std::string_view body) {
  BodyReader fields(body);
  const std::uint32_t version = fields.Int32();
  if (version >> 16 != kProtocol3 >> 16) {
    return Unsupported(
        fmt::format("The client speaks protocol {}.{}.", version >> 16, version & 0xffff),
        "Use a client that speaks PostgreSQL's protocol 3.0.");
  }
  Startup startup{.is_newer = version != kProtocol3};
  Settings named;
  std::string_view options;
  for (std::string_view name = fields.Text(); !name.empty(); name = fields.Text()) {
    const std::string_view value = fields.Text();
    if (name == "user" || name == "database") {
      (name == "user" ? startup.user : startup.database) = value;
    } else if (name == "options") {
      options = value;
    } else if (name.starts_with("_pq_.")) {
      startup.unknown_options.emplace_back(name);
    } else if (name != "replication") {
      named.emplace_back(name, value);
    } else if (!MeansOff(value)) {
      return Unsupported("Replication connections cannot be pooled.",
                         "Connect to PostgreSQL itself for replication and base backups.");
    }
  }
  if (!fields.finished()) return ProtocolViolation("The start-up message is malformed.");
  if (startup.user.empty()) {
    return Permanent(v1::FAILURE_CODE_UNAUTHENTICATED, "The start-up message names no user.",
                     "Connect with a user name.");
  }
  if (startup.database.empty()) startup.database = startup.user;
  if (std::optional<Failure> failure = ReadOptions(options, startup.settings))
    return *std::move(failure);
  for (const auto& [name, value] : named) Give(name, value, startup.settings);
  return startup;
}

}  // namespace pgkeel
