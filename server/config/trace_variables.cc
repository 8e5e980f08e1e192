#include "server/config/trace_variables.h"

#include <algorithm>
#include <optional>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "absl/strings/strip.h"
#include "text/given_value.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

constexpr const char* kTracesOff = "traces are off";
constexpr const char* kDefaultHolds = "its default is used";

using Pairs = std::vector<std::pair<std::string, std::string>>;

std::optional<std::string> PercentDecoded(std::string_view text) {
  std::string decoded;
  for (std::size_t at = 0; at < text.size(); ++at) {
    if (text[at] != '%') {
      decoded += text[at];
      continue;
    }
    const std::string digits(text.substr(at + 1, 2));
    if (digits.size() != 2 || !std::ranges::all_of(digits, absl::ascii_isxdigit))
      return std::nullopt;
    decoded += static_cast<char>(std::stoi(digits, nullptr, 16));
    at += 2;
  }
  return decoded;
}

// Of "name=value,name=value", in which values are percent-encoded.
std::optional<Pairs> ReadPairs(const std::string& list) {
  Pairs pairs;
  for (const absl::string_view item : absl::StrSplit(list, ',', absl::SkipWhitespace())) {
    const std::size_t equals = item.find('=');
    if (equals == absl::string_view::npos) return std::nullopt;
    const std::string name(absl::StripAsciiWhitespace(item.substr(0, equals)));
    const std::optional<std::string> value =
        PercentDecoded(std::string(absl::StripAsciiWhitespace(item.substr(equals + 1))));
    const auto fits_name = [](char c) { return absl::ascii_isgraph(c) && c != ':' && c != '"'; };
    if (name.empty() || !std::ranges::all_of(name, fits_name) || !value || !IsUtf8(*value) ||
        std::ranges::any_of(*value, absl::ascii_iscntrl))
      return std::nullopt;
    pairs.emplace_back(name, *value);
  }
  return pairs;
}

class TraceVariables {
 public:
  TraceVariables(const GivenValues& values, std::vector<std::string>& warnings)
      : values_(values), warnings_(warnings) {}

  TraceConfig Read() {
    if (Text(Exporter("ENDPOINT")).empty() || IsTrue("OTEL_SDK_DISABLED") || !WantsOtlp())
      return {};
    if (!ReadProtocol() || !ReadEndpoint() || !ReadHeaders()) return {};
    config_.ca_file = File(Exporter("CERTIFICATE"));
    config_.cert_file = File(Exporter("CLIENT_CERTIFICATE"));
    config_.key_file = File(Exporter("CLIENT_KEY"));
    const std::string compression = Word(Exporter("COMPRESSION"));
    config_.gzip = compression == "gzip";
    if (!config_.gzip && !compression.empty() && compression != "none")
      Warn(Exporter("COMPRESSION"), "gzip or none", kDefaultHolds);
    ReadSampler();
    ReadResource();
    if (const auto ms = Number(Exporter("TIMEOUT"), "milliseconds")) config_.timeout = *ms * 1ms;
    if (const auto ms = Number("OTEL_BSP_SCHEDULE_DELAY", "milliseconds"))
      config_.delay = *ms * 1ms;
    if (const auto spans = Number("OTEL_BSP_MAX_QUEUE_SIZE", "spans")) config_.max_queue = *spans;
    if (const auto spans = Number("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", "spans"))
      config_.max_batch = *spans;
    config_.max_batch = std::min(config_.max_batch, config_.max_queue);
    return config_;
  }

 private:
  std::string Text(const std::string& name) const {
    const auto found = values_.find(name);
    if (found == values_.end()) return "";
    return std::string(WithoutQuotes(std::string(absl::StripAsciiWhitespace(found->second.text))));
  }
  std::string Word(const std::string& name) const { return absl::AsciiStrToLower(Text(name)); }
  // The name of an exporter's variable in the form that counts.
  std::string Exporter(const char* suffix) const {
    const std::string for_traces = absl::StrCat("OTEL_EXPORTER_OTLP_TRACES_", suffix);
    return Text(for_traces).empty() ? absl::StrCat("OTEL_EXPORTER_OTLP_", suffix) : for_traces;
  }
  void Warn(const std::string& name, const std::string& allowed, const char* consequence) {
    warnings_.push_back(absl::StrCat(name, " must be ", allowed, "; ", consequence));
  }

  bool IsTrue(const std::string& name) {
    const std::string word = Word(name);
    if (!word.empty() && word != "true" && word != "false")
      Warn(name, "true or false", kDefaultHolds);
    return word == "true";
  }

  std::optional<int> Number(const std::string& name, const char* unit) {
    int number = 0;
    if (absl::SimpleAtoi(Text(name), &number) && number > 0) return number;
    if (!Text(name).empty())
      Warn(name, absl::StrCat("a whole number of ", unit, ", above 0"), kDefaultHolds);
    return std::nullopt;
  }

  std::string File(const std::string& name) {
    std::string path = Text(name);
    if (!path.empty() && !PathExists(path))
      Warn(name, "the path of a file", "no span can be sent until it exists");
    return path;
  }

  bool WantsOtlp() {
    const std::string exporters = Word("OTEL_TRACES_EXPORTER");
    if (exporters.empty() || absl::StrContains(exporters, "otlp")) return true;
    if (exporters != "none") Warn("OTEL_TRACES_EXPORTER", "otlp or none", kTracesOff);
    return false;
  }

  bool ReadProtocol() {
    const std::string protocol = Word(Exporter("PROTOCOL"));
    config_.grpc = protocol == "grpc";
    if (config_.grpc || protocol.empty() || protocol == "http/protobuf") return true;
    Warn(Exporter("PROTOCOL"), "grpc or http/protobuf", kTracesOff);
    return false;
  }

  bool ReadEndpoint() {
    const std::string name = Exporter("ENDPOINT");
    std::string& url = config_.url = Text(name);
    if (config_.grpc && !absl::StrContains(url, "://"))
      url.insert(0, IsTrue(Exporter("INSECURE")) ? "http://" : "https://");
    const bool is_web =
        absl::StartsWithIgnoreCase(url, "http://") || absl::StartsWithIgnoreCase(url, "https://");
    const std::size_t host = url.find("://") + 3;
    const std::size_t path = std::min(url.find('/', host), url.size());
    if (!is_web || path == host || !std::ranges::all_of(url, absl::ascii_isgraph)) {
      Warn(name, "a URL such as http://collector:4318", kTracesOff);
      return false;
    }
    if (config_.grpc) {
      url = url.substr(0, path) + "/opentelemetry.proto.collector.trace.v1.TraceService/Export";
    } else if (!absl::StrContains(name, "TRACES")) {
      url = absl::StrCat(absl::StripSuffix(url, "/"), "/v1/traces");
    }
    return true;
  }

  bool ReadHeaders() {
    const std::optional<Pairs> headers = ReadPairs(Text(Exporter("HEADERS")));
    if (!headers) Warn(Exporter("HEADERS"), "a list such as a=1,b=two%20words", kTracesOff);
    for (const auto& [name, value] : headers.value_or(Pairs()))
      config_.headers.push_back(absl::StrCat(name, ": ", value));
    return headers.has_value();
  }

  void ReadSampler() {
    const std::string word = Word("OTEL_TRACES_SAMPLER");
    absl::string_view sampler = word;
    const bool follows_parent = absl::ConsumePrefix(&sampler, "parentbased_");
    if (sampler == "always_off") {
      config_.ratio = 0;
    } else if (sampler == "traceidratio") {
      const std::string argument = Text("OTEL_TRACES_SAMPLER_ARG");
      double ratio = 0;
      if (absl::SimpleAtod(argument, &ratio) && ratio >= 0 && ratio <= 1) {
        config_.ratio = ratio;
      } else if (!argument.empty()) {
        Warn("OTEL_TRACES_SAMPLER_ARG", "a number from 0 to 1", kDefaultHolds);
      }
    } else if (sampler != "always_on") {
      if (!word.empty()) {
        Warn("OTEL_TRACES_SAMPLER",
             "always_on, always_off or traceidratio, or one of those after parentbased_",
             kDefaultHolds);
      }
      return;
    }
    config_.follows_parent = follows_parent;
  }

  void ReadResource() {
    const std::optional<Pairs> attributes = ReadPairs(Text("OTEL_RESOURCE_ATTRIBUTES"));
    if (!attributes)
      Warn("OTEL_RESOURCE_ATTRIBUTES", "a list such as a=1,b=two%20words", "it is ignored");
    for (const auto& [name, value] : attributes.value_or(Pairs())) config_.resource[name] = value;
    if (const std::string name = Text("OTEL_SERVICE_NAME"); !name.empty())
      config_.resource["service.name"] = Printable(name);
  }

  const GivenValues& values_;
  std::vector<std::string>& warnings_;
  TraceConfig config_;
};

}  // namespace

TraceConfig ReadTraceVariables(const GivenValues& values, std::vector<std::string>& warnings) {
  return TraceVariables(values, warnings).Read();
}

bool IsTraceVariable(std::string_view name) {
  const auto is_one_of = [&](std::string_view prefix,
                             std::initializer_list<std::string_view> ends) {
    return name.starts_with(prefix) && std::ranges::count(ends, name.substr(prefix.size())) > 0;
  };
  const auto is_exporters = [&](std::string_view prefix) {
    return is_one_of(prefix, {"ENDPOINT", "PROTOCOL", "HEADERS", "CERTIFICATE", "CLIENT_KEY",
                              "CLIENT_CERTIFICATE", "INSECURE", "COMPRESSION", "TIMEOUT"});
  };
  return is_exporters("OTEL_EXPORTER_OTLP_") || is_exporters("OTEL_EXPORTER_OTLP_TRACES_") ||
         is_one_of("OTEL_BSP_", {"SCHEDULE_DELAY", "MAX_QUEUE_SIZE", "MAX_EXPORT_BATCH_SIZE"}) ||
         is_one_of("OTEL_", {"SDK_DISABLED", "TRACES_EXPORTER", "TRACES_SAMPLER",
                             "TRACES_SAMPLER_ARG", "SERVICE_NAME", "RESOURCE_ATTRIBUTES"});
}

std::string ShownTraceVariable(std::string_view name, const std::string& text) {
  const bool is_secret = name.ends_with("_HEADERS") ||
                         (name.ends_with("_KEY") && !PathExists(text)) ||
                         text.find_first_of("@?") != std::string::npos;
  return is_secret ? "(hidden)" : Printable(text);
}

}  // namespace pgkeel
