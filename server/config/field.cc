#include "server/config/field.h"

#include <algorithm>
#include <optional>
#include <utility>
#include <vector>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "server/config/byte_size.h"
#include "server/config/database_url.h"
#include "server/config/libpq_options.h"
#include "server/config/listen_address.h"
#include "server/config/password_file.h"
#include "text/duration.h"
#include "text/number.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

// A rejected value is repeated only when it is too short and plain to be a misplaced URL or
// connection string.
absl::Status Rejected(std::string_view text, const std::string& allowed) {
  if (!std::ranges::all_of(text, absl::ascii_isascii)) {
    return absl::InvalidArgumentError(
        "has a character outside ASCII, perhaps an invisible one; use " + allowed);
  }
  const bool plain = text.size() <= 12 && std::ranges::all_of(text, [](char c) {
                       return absl::ascii_isalnum(c) || c == '.' || c == '-' || c == ' ';
                     });
  return absl::InvalidArgumentError(
      absl::StrCat(plain ? "(" + std::string(text) + ") " : "", "is not valid; use ", allowed));
}

// `parse` returns an optional T, and `format` a string. `units` is added to an error.
template <typename T, typename Parse, typename Format>
Field Parsed(T& member, std::string placeholder, const std::string& allowed, Parse parse,
             Format format, const char* units = "") {
  return {.placeholder = std::move(placeholder),
          .allowed = allowed,
          .read =
              [&member, allowed, parse, units](std::string_view text) {
                std::optional<T> value = parse(text);
                if (!value) return Rejected(text, allowed + units);
                member = *std::move(value);
                return absl::OkStatus();
              },
          .show = [&member, format] { return format(member); }};
}

std::int64_t Magnitude(Duration value) { return value.count(); }
std::int64_t Magnitude(std::size_t value) { return static_cast<std::int64_t>(value); }
std::int64_t Magnitude(int value) { return value; }

template <typename T, typename Parse, typename Format>
Field Bounded(T& member, std::string placeholder, const char* noun, T least, T most, Parse parse,
              Format format, const char* units = "") {
  const auto parse_within = [=](std::string_view text) {
    const std::optional<T> value = parse(text);
    return value && *value >= least && *value <= most ? value : std::nullopt;
  };
  Field field = Parsed(member, std::move(placeholder),
                       absl::StrCat(noun, " from ", format(least), " to ", format(most)),
                       parse_within, format, units);
  field.magnitude = [&member] { return Magnitude(member); };
  return field;
}

// The first word for a value is the one shown.
template <typename T>
Field Chosen(T& member, std::string placeholder, const std::string& allowed,
             const std::vector<std::pair<std::string, T>>& words) {
  const auto parse = [words](std::string_view text) -> std::optional<T> {
    const std::string lower = absl::AsciiStrToLower(std::string(text));
    for (const auto& [word, value] : words) {
      if (word == lower) return value;
    }
    return std::nullopt;
  };
  const auto format = [words](T chosen) {
    for (const auto& [word, value] : words) {
      if (value == chosen) return word;
    }
    return std::string();
  };
  return Parsed(member, std::move(placeholder), allowed, parse, format);
}

std::string FormatAddress(const ListenAddress& address) {
  return address.host.empty() ? "off" : address.ToString();
}

// PostgreSQL and most drivers count timeouts in milliseconds, and people count retention in days.
// Taken as seconds, such a number is far from the setting's default, `usual`.
std::optional<std::string> DoubtBareNumber(std::string_view text, Duration value, Duration usual) {
  if (!std::ranges::all_of(text, absl::ascii_isdigit) || value == 0s) return std::nullopt;
  if (usual == 0s) usual = 1s;
  const bool large = value >= 100 * usual || (value >= 1000s && value >= 15 * usual);
  if (!large && value > usual / 1000) return std::nullopt;
  const std::string number(text);
  return absl::StrCat("(", number, ") is ", FormatDuration(value),
                      ", since a bare number is seconds; write ", number,
                      large ? "ms if you meant milliseconds" : "d if you meant days", ", or ",
                      number, "s if you did not");
}

std::string FormatParameters(const std::map<std::string, std::string>& parameters) {
  std::string text;
  for (const auto& [keyword, value] : parameters) {
    absl::StrAppend(&text, text.empty() ? "" : " ", keyword, "=", ShownOption(keyword, value));
  }
  return text;
}

Field PathField(std::string& member, std::string placeholder, Field::Kind kind) {
  Field field = TextField(member, std::move(placeholder));
  field.allowed = "a path";
  field.kind = kind;
  return field;
}

}  // namespace

Field NumberField(int& member, int least, int most) {
  return Bounded(member, "NUMBER", "a whole number", least, most, ParseNumber<int>,
                 [](int number) { return std::to_string(number); });
}

Field DurationField(Duration& member, Duration least, Duration most) {
  Field field =
      Bounded(member, "DURATION", "a duration", least, most, ParseDuration, FormatDuration,
              " (the units are us, ms, s, min, h and d; a bare number is seconds)");
  field.doubt = [&member, usual = member](std::string_view text) {
    return DoubtBareNumber(text, member, usual);
  };
  return field;
}

Field SizeField(std::size_t& member, std::size_t least, std::size_t most) {
  return Bounded(
      member, "SIZE", "a size", least, most, ParseByteSize, FormatByteSize,
      " (a whole number of KiB, MiB, GiB, TiB, kB, MB, GB or TB; a bare number is bytes)");
}

Field SwitchField(bool& member) {
  Field field = Chosen<bool>(member, "[BOOLEAN]", "true or false",
                             {{"true", true},
                              {"false", false},
                              {"yes", true},
                              {"no", false},
                              {"on", true},
                              {"off", false},
                              {"1", true},
                              {"0", false}});
  field.is_switch = true;
  return field;
}

Field TextField(std::string& member, std::string placeholder) {
  const auto parse = [](std::string_view text) {
    return IsUtf8(text) ? std::optional<std::string>(text) : std::nullopt;
  };
  Field field = Parsed(member, std::move(placeholder), "UTF-8 text", parse,
                       [](const std::string& text) { return text; });
  field.kind = Field::Kind::kText;
  return field;
}

Field FileField(std::string& member) { return PathField(member, "FILE", Field::Kind::kFile); }

Field FolderField(std::string& member) { return PathField(member, "FOLDER", Field::Kind::kFolder); }

Field LogLevelField(LogLevel& member) {
  return Chosen<LogLevel>(member, "LEVEL", "debug, info, warning or error",
                          {{"debug", LogLevel::kDebug},
                           {"info", LogLevel::kInfo},
                           {"warning", LogLevel::kWarning},
                           {"warn", LogLevel::kWarning},
                           {"error", LogLevel::kError}});
}

Field LogFormatField(LogFormat& member) {
  return Chosen<LogFormat>(
      member, "FORMAT", "auto, text or json",
      {{"auto", LogFormat::kAuto}, {"text", LogFormat::kText}, {"json", LogFormat::kJson}});
}

Field AddressField(ListenAddress& member) {
  return Parsed(member, "HOST:PORT", "host:port, with an IPv6 address in brackets",
                ParseListenAddress, FormatAddress);
}

Field AddressOrOffField(ListenAddress& member) {
  const auto parse = [](std::string_view text) {
    return absl::AsciiStrToLower(std::string(text)) == "off" ? ListenAddress{}
                                                             : ParseListenAddress(text);
  };
  return Parsed(member, "HOST:PORT", "host:port, or off", parse, FormatAddress);
}

Field DatabaseUrlField(std::map<std::string, std::string>& member) {
  return {.placeholder = "URL",
          .allowed = "a URL such as postgresql://user@host/database",
          .read =
              [&member](std::string_view text) {
                auto parameters = ParseDatabaseUrl(text);
                if (parameters.ok()) member = *parameters;
                return parameters.status();
              },
          .show = [&member] { return FormatParameters(member); },
          .kind = Field::Kind::kDatabaseUrl};
}

Field PasswordFileField(std::string& member) {
  return {.placeholder = "PATH",
          .allowed = "a file of one line",
          .read =
              [&member](std::string_view text) {
                member = text;
                const absl::Status status = ReadPasswordFile(member).status();
                if (status.ok()) return absl::OkStatus();
                // Without the path that starts the message: it may be the password itself.
                return absl::InvalidArgumentError(
                    absl::StrCat("must name a file that holds the password",
                                 status.message().substr(Printable(member).size())));
              },
          .show = [&member] { return member; },
          .kind = Field::Kind::kFile};
}

}  // namespace pgkeel
