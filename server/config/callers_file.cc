#include "server/config/callers_file.h"

#include <yaml-cpp/depthguard.h>
#include <yaml-cpp/yaml.h>

#include <algorithm>
#include <array>
#include <cstdlib>
#include <filesystem>
#include <functional>
#include <set>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"
#include "absl/strings/str_split.h"
#include "server/config/likeness.h"
#include "server/config/password_file.h"
#include "server/config/paths.h"
#include "text/duration.h"
#include "text/number.h"
#include "text/text_file.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

using namespace std::chrono_literals;  // NOLINT(google-build-using-namespace): literals only

constexpr std::size_t kMaxCallersFileBytes = std::size_t{1} << 20;
constexpr std::size_t kMaxCallerSettings = 100;
constexpr std::size_t kMaxUserBytes = 63;  // PostgreSQL would cut a longer name to another's

struct ReservedSetting {
  std::string_view name;
  const char* instead;
};

constexpr auto kReservedSettings = std::to_array<ReservedSetting>({
    {"statement_timeout", "Use a gRPC deadline or options.timeout."},
    {"transaction_timeout", "Use a gRPC deadline or options.timeout."},
    {"client_connection_check_interval", "It ends abandoned statements; leave it out."},
    {"client_encoding", "Text is always UTF-8; use convert_to() for other encodings."},
    {"array_nulls", "Array parameters depend on it; leave it out."},
    {"transaction_read_only", "Use options.read_only."},
    {"transaction_isolation", "Use options.isolation."},
    {"default_transaction_read_only", "Use options.read_only."},
    {"default_transaction_isolation", "Use options.isolation."},
    {"seed", "It would outlast the call; use setseed() in the SQL."},
});

std::string OnLine(const YAML::Mark& mark, const std::string& what) {
  return absl::StrCat("PGKEEL_CALLERS_FILE: line ", std::max(mark.line, 0) + 1, ": ", what);
}

// One key of a map with its value. A mistake in either is thrown as yaml-cpp throws its own.
struct YamlEntry {
  [[noreturn]] void Refuse(const std::string& why) const {
    throw YAML::Exception(mark, absl::StrCat("\"", Printable(ClipUtf8(key, 64)), "\" ", why));
  }

  std::vector<YamlEntry> Entries() const {
    if (!value.IsMap() && !value.IsNull()) Refuse("must have keys below it, further indented");
    std::vector<YamlEntry> entries;
    std::set<std::string> seen;
    for (const auto& pair : value) {
      if (!pair.first.IsScalar()) throw YAML::Exception(pair.first.Mark(), "a key must be a name");
      const YamlEntry& entry =
          entries.emplace_back(YamlEntry{pair.first.Scalar(), pair.second, pair.first.Mark()});
      if (!seen.insert(entry.key).second) entry.Refuse("is given twice; join the two");
    }
    return entries;
  }

  // Calls the reader of each key.
  void Read(const std::map<std::string, std::function<void(const YamlEntry&)>>& readers) const {
    for (const YamlEntry& entry : Entries()) {
      if (const auto found = readers.find(entry.key); found != readers.end()) {
        found->second(entry);
        continue;
      }
      const auto likeness = [written = AsVariable(ClipUtf8(entry.key, 64))](const auto& reader) {
        return CompareNames(written, AsVariable(reader.first));
      };
      const auto nearest = std::ranges::min_element(
          readers, [&](const auto& a, const auto& b) { return likeness(a).Beats(likeness(b)); });
      entry.Refuse(absl::StrCat("is no key here; the nearest is \"", nearest->first, "\""));
    }
  }

  const std::string& Text() const {
    if (value.IsNull())
      Refuse("has no value; write '' for an empty one, and quote one with a comma");
    if (!value.IsScalar()) Refuse("must have one value; write a list as 'a, b', in quotes");
    if (value.Scalar().find('\0') != std::string::npos) Refuse("holds a NUL character");
    return value.Scalar();
  }

  int Number(int least, int most) const {
    const std::optional<int> number = ParseNumber<int>(Text());
    if (!number || *number < least || *number > most)
      Refuse(absl::StrCat("must be a whole number from ", least, " to ", most));
    return *number;
  }

  // A bare 5000 is as likely to mean milliseconds as seconds.
  std::chrono::nanoseconds Time() const {
    const auto time = ParseDuration(Text());
    if (!time || *time < 1ms || *time > 24h || !absl::ascii_isalpha(Text().back()))
      Refuse("must be a time from 1ms to 24h with its unit, such as 5s or 10m");
    return *time;
  }

  bool Switch() const {
    bool on = false;
    if (!YAML::convert<bool>::decode(value, on)) Refuse("must be true or false");
    return on;
  }

  Pinning Mode() const {
    if (Text() == "when_needed") return Pinning::kWhenNeeded;
    if (Text() != "sticky" && Text() != "always") Refuse("must be when_needed, sticky or always");
    return Text() == "sticky" ? Pinning::kSticky : Pinning::kAlways;
  }

  std::string key;
  YAML::Node value;
  YAML::Mark mark;
};

Settings ReadCallerSettings(const YamlEntry& map) {
  Settings settings;
  for (const YamlEntry& entry : map.Entries()) {
    const std::string name = absl::AsciiStrToLower(entry.key);
    if (name.empty() || Printable(name) != name) entry.Refuse("is no setting's name");
    if (AdviceOnReservedSetting(name) != nullptr)
      entry.Refuse("is pgkeel's own setting; for a time limit, use max_timeout");
    if (std::ranges::count(settings, name, &Settings::value_type::first) > 0)
      entry.Refuse("is given twice, since names ignore case");
    settings.emplace_back(name, entry.Text());
    if (settings.size() > kMaxCallerSettings)
      map.Refuse(absl::StrCat("has more than ", kMaxCallerSettings));
  }
  return settings;
}

class CallersReader {
 public:
  CallersReader(const std::string& path, int pool_size, std::vector<std::string>& warnings)
      : folder_(std::filesystem::path(path).parent_path()),
        pool_size_(pool_size),
        warnings_(warnings) {}

  Callers Read(const YamlEntry& file) {
    const auto read_listed = [this](const YamlEntry& all) {
      for (const YamlEntry& one : all.Entries()) {
        if (one.key.empty() || Printable(one.key) != one.key) one.Refuse("is no caller's name");
        callers_.listed[one.key] = ReadTerms(one, /*listed=*/true);
      }
    };
    file.Read({{"callers", read_listed}, {"default", [this](const YamlEntry& others) {
                                            callers_.others = ReadTerms(others, /*listed=*/false);
                                          }}});
    return std::move(callers_);
  }

 private:
  SharedTerms ReadTerms(const YamlEntry& caller, bool listed) {
    using Entry = const YamlEntry&;
    CallerTerms terms;
    const auto reserve = [&](Entry entry) {
      terms.reserved_connections = entry.Number(0, 100);
      if (!listed) entry.Refuse("needs a caller's name, since any number of callers get default");
      callers_.reserved_connections += terms.reserved_connections;
      if (callers_.reserved_connections < pool_size_) return;
      entry.Refuse(absl::StrCat("brings the reserves to ", callers_.reserved_connections,
                                ", which leaves no connection of POOL_MAX_SIZE (", pool_size_,
                                ") for anyone else"));
    };
    caller.Read({
        {"login", [&](Entry entry) { terms.login = ReadLogin(entry); }},
        {"reserved_connections", reserve},
        {"max_connections", [&](Entry entry) { terms.max_connections = entry.Number(1, 100); }},
        {"weight", [&](Entry entry) { terms.weight = entry.Number(1, 1000); }},
        {"max_timeout", [&](Entry entry) { terms.max_timeout = entry.Time(); }},
        {"transaction_idle_timeout",
         [&](Entry entry) { terms.transaction_idle_timeout = entry.Time(); }},
        {"settings", [&](Entry entry) { terms.settings = ReadCallerSettings(entry); }},
        {"pinning", [&](Entry entry) { terms.pinning = entry.Mode(); }},
        {"stateless_functions", [&](Entry entry) { terms.stateless_functions = entry.Switch(); }},
    });
    if (terms.max_connections > 0 && terms.max_connections < terms.reserved_connections)
      caller.Refuse("has more reserved_connections than its max_connections");
    callers_.longest_idle_timeout =
        std::max(callers_.longest_idle_timeout, terms.transaction_idle_timeout.value_or(0s));
    return std::make_shared<const CallerTerms>(std::move(terms));
  }

  // Returns its user.
  std::string ReadLogin(const YamlEntry& login) {
    std::string user;
    std::string file;
    login.Read(
        {{"user", [&](const YamlEntry& entry) { user = entry.Text(); }},
         {"password_file", [&](const YamlEntry& entry) { file = ReadPasswordPath(entry); }}});
    if (user.empty() || user.size() > kMaxUserBytes || Printable(user) != user)
      login.Refuse(absl::StrCat("needs a user, of 1 to ", kMaxUserBytes, " bytes"));
    if (callers_.password_files.emplace(user, file).first->second != file)
      login.Refuse("has another password_file than an earlier login of the same user");
    return user;
  }

  // A file that cannot be read fails its own caller, and does not keep the others from being
  // served.
  std::string ReadPasswordPath(const YamlEntry& entry) {
    if (entry.Text().empty()) entry.Refuse("is empty; leave it out if the login needs no password");
    const char* home = std::getenv("HOME");  // NOLINT(concurrency-mt-unsafe): set only at start
    const std::string path = folder_ / ResolveSettingPath("password_file", entry.Text(),
                                                          home == nullptr ? "" : home, warnings_);
    if (!ReadPasswordFile(path).ok()) {
      warnings_.push_back(OnLine(entry.mark,
                                 "the password_file is missing, unreadable or not one line, so its "
                                 "login will fail"));
    }
    return path;
  }

  std::filesystem::path folder_;
  int pool_size_;
  std::vector<std::string>& warnings_;
  Callers callers_;
};

// yaml-cpp takes some of these for part of a name, or for less indentation than an editor shows.
void CheckIndentation(const std::string& text) {
  YAML::Mark mark;
  for (const absl::string_view line : absl::StrSplit(text, '\n')) {
    const std::size_t start = line.find_first_not_of(" \t");
    const bool matters = start != absl::string_view::npos && line[start] != '#';
    if (matters && (line.find('\t') < start || line.substr(start, 2) == "\u00a0"))
      throw YAML::Exception(mark, "it is indented with a tab or a no-break space; use spaces");
    ++mark.line;
  }
}

}  // namespace

const char* AdviceOnReservedSetting(std::string_view name) {
  const auto* found = std::ranges::find(kReservedSettings, name, &ReservedSetting::name);
  return found == kReservedSettings.end() ? nullptr : found->instead;
}

absl::StatusOr<Callers> ReadCallers(const std::string& path, int pool_size,
                                    std::vector<std::string>& warnings) {
  const absl::StatusOr<std::string> saved = ReadTextFile(path, kMaxCallersFileBytes);
  if (!saved.ok())
    return absl::InvalidArgumentError(
        absl::StrCat("PGKEEL_CALLERS_FILE: ", saved.status().message()));
  const std::string text = absl::StrReplaceAll(*saved, {{"\r\n", "\n"}, {"\r", "\n"}});
  try {
    CheckIndentation(text);
    std::vector<YAML::Node> documents = YAML::LoadAll(text);
    std::erase_if(documents, [](const YAML::Node& document) { return document.IsNull(); });
    // An editor that is saving it may leave it empty for a moment, and callers would lose their
    // logins.
    if (documents.empty() || !documents[0].IsMap())
      throw YAML::Exception({}, "the file must start with \"callers:\" or \"default:\"");
    if (documents.size() > 1)
      throw YAML::Exception(documents[1].Mark(), "a second document begins; join it to the first");
    Callers callers = CallersReader(path, pool_size, warnings).Read({.value = documents[0]});
    callers.text = text;
    return callers;
  } catch (const YAML::DeepRecursion& error) {
    return absl::InvalidArgumentError(OnLine(error.mark, "it is nested too deeply"));
  } catch (const YAML::Exception& error) {
    return absl::InvalidArgumentError(OnLine(error.mark, Printable(error.msg)));
  }
}

}  // namespace pgkeel
