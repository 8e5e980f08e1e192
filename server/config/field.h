// The kinds of value that a setting can have: how each is read, checked and shown.
#ifndef PGKEEL_SERVER_CONFIG_FIELD_H_
#define PGKEEL_SERVER_CONFIG_FIELD_H_

#include <cstddef>
#include <cstdint>
#include <functional>
#include <map>
#include <optional>
#include <string>
#include <string_view>

#include "absl/status/status.h"
#include "server/config/config.h"

namespace pgkeel {

// A view of one member of a Config, which must outlive it.
struct Field {
  enum class Kind : std::uint8_t { kPlain, kText, kFile, kFolder, kDatabaseUrl };

  std::string placeholder;  // in --help
  std::string allowed;      // completes "use ..."
  // Stores a value. An error's message completes a sentence that starts with the setting's name.
  std::function<absl::Status(std::string_view)> read;
  std::function<std::string()> show;        // empty for what is unset
  std::function<std::int64_t()> magnitude;  // only for numbers, durations and sizes
  bool is_switch = false;                   // its flag alone means true
  Kind kind = Kind::kPlain;
  // Why text that `read` has just taken may not mean what its writer thinks. It too completes such
  // a sentence. Only for durations.
  std::function<std::optional<std::string>(std::string_view)> doubt;
};

Field NumberField(int& member, int least, int most);
Field DurationField(Duration& member, Duration least = 1ms, Duration most = 24h);
Field SizeField(std::size_t& member, std::size_t least, std::size_t most);
Field SwitchField(bool& member);
Field TextField(std::string& member, std::string placeholder);
Field FileField(std::string& member);
Field FolderField(std::string& member);
Field LogLevelField(LogLevel& member);
Field LogFormatField(LogFormat& member);
Field AddressField(ListenAddress& member);
Field AddressOrOffField(ListenAddress& member);
Field DatabaseUrlField(std::map<std::string, std::string>& member);
Field PasswordFileField(std::string& member);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CONFIG_FIELD_H_
