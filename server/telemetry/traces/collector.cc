#include "server/telemetry/traces/collector.h"

#include <curl/curl.h>
#include <fmt/core.h>
#define ZLIB_CONST
#include <zlib.h>

#include <algorithm>
#include <array>
#include <optional>
#include <string_view>
#include <utility>
#include <vector>

#include "absl/strings/numbers.h"
#include "absl/strings/strip.h"
#include "server/runtime/require.h"

namespace pgkeel {
namespace {

using CurlNumber = long;  // NOLINT(google-runtime-int): libcurl's

constexpr std::size_t kMaxResponseBytes = 4096;
constexpr std::size_t kGrpcPrefixBytes = 5;
constexpr std::array kPassingHttpStatuses = {429, 502, 503, 504};
// CANCELLED, DEADLINE_EXCEEDED, ABORTED, OUT_OF_RANGE, UNAVAILABLE and DATA_LOSS.
constexpr std::array kPassingGrpcStatuses = {1, 4, 10, 11, 14, 15};

struct Transfer {
  std::stop_token stop;
  std::string body;
  std::optional<int> grpc_status;
};

std::size_t OnBody(char* bytes, std::size_t /*one*/, std::size_t size, Transfer* transfer) {
  transfer->body.append(bytes, std::min(size, kMaxResponseBytes - transfer->body.size()));
  return size;
}

// Trailers come here too.
std::size_t OnHeader(char* bytes, std::size_t /*one*/, std::size_t size, Transfer* transfer) {
  absl::string_view line(bytes, size);
  int status = 0;
  if (absl::ConsumePrefix(&line, "grpc-status:") && absl::SimpleAtoi(line, &status))
    transfer->grpc_status = status;
  return size;
}

int OnProgress(Transfer* transfer, curl_off_t /*to_get*/, curl_off_t /*got*/,
               curl_off_t /*to_send*/, curl_off_t /*sent*/) {
  return transfer->stop.stop_requested() ? 1 : 0;
}

std::string Gzipped(const std::string& plain) {
  constexpr int kGzipWindowBits = MAX_WBITS + 16;
  z_stream stream{};
  Require(deflateInit2(&stream, Z_BEST_SPEED, Z_DEFLATED, kGzipWindowBits, MAX_MEM_LEVEL,
                       Z_DEFAULT_STRATEGY) == Z_OK,
          "zlib starts");
  std::string packed(deflateBound(&stream, plain.size()), '\0');
  stream.next_in = reinterpret_cast<const Bytef*>(plain.data());
  stream.avail_in = static_cast<uInt>(plain.size());
  stream.next_out = reinterpret_cast<Bytef*>(packed.data());
  stream.avail_out = static_cast<uInt>(packed.size());
  deflate(&stream, Z_FINISH);
  packed.resize(stream.total_out);
  deflateEnd(&stream);
  return packed;
}

std::string GrpcPrefix(std::size_t size, bool compressed) {
  std::string prefix(1, compressed ? '\1' : '\0');
  for (int shift = 24; shift >= 0; shift -= 8) prefix += static_cast<char>(size >> shift);
  return prefix;
}

using HeaderList = std::unique_ptr<curl_slist, decltype(&curl_slist_free_all)>;

HeaderList HeadersOf(const TraceConfig& config) {
  std::vector<std::string> lines = config.headers;
  lines.emplace_back("expect:");  // which libcurl would add to a large request, and wait on
  lines.emplace_back(config.grpc ? "content-type: application/grpc"
                                 : "content-type: application/x-protobuf");
  if (config.grpc) lines.emplace_back("te: trailers");
  if (config.gzip)
    lines.emplace_back(config.grpc ? "grpc-encoding: gzip" : "content-encoding: gzip");
  curl_slist* list = nullptr;
  for (const std::string& line : lines) list = curl_slist_append(list, line.c_str());
  return {list, curl_slist_free_all};
}

Collector::Answer AnswerOf(const Transfer& transfer, CurlNumber http_status, bool grpc) {
  if (http_status / 100 != 2) {
    return {.problem = fmt::format("it answered with HTTP status {}", http_status),
            .may_pass = std::ranges::count(kPassingHttpStatuses, http_status) > 0};
  }
  if (!grpc) return {.response = transfer.body};
  if (!transfer.grpc_status) return {.problem = "its answer was not gRPC's"};
  if (*transfer.grpc_status != 0) {
    return {.problem = fmt::format("it answered with gRPC status {}", *transfer.grpc_status),
            .may_pass = std::ranges::count(kPassingGrpcStatuses, *transfer.grpc_status) > 0};
  }
  return {.response = transfer.body.substr(std::min(kGrpcPrefixBytes, transfer.body.size()))};
}

}  // namespace

Collector::Collector(const TraceConfig& config)
    : config_(config), handle_(curl_easy_init(), curl_easy_cleanup) {
  CURL* const curl = handle_.get();
  Require(curl != nullptr, "libcurl starts");
  curl_easy_setopt(curl, CURLOPT_URL, config.url.c_str());
  curl_easy_setopt(curl, CURLOPT_USERAGENT, "pgkeel/" PGKEEL_VERSION);
  curl_easy_setopt(curl, CURLOPT_PROXY, "");
  curl_easy_setopt(curl, CURLOPT_NOSIGNAL, 1L);
  curl_easy_setopt(curl, CURLOPT_NOPROGRESS, 0L);
  curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, OnBody);
  curl_easy_setopt(curl, CURLOPT_HEADERFUNCTION, OnHeader);
  curl_easy_setopt(curl, CURLOPT_XFERINFOFUNCTION, OnProgress);
  if (!config.ca_file.empty()) {
    curl_easy_setopt(curl, CURLOPT_CAINFO, config.ca_file.c_str());
    curl_easy_setopt(curl, CURLOPT_CAPATH, nullptr);
  }
  if (!config.cert_file.empty()) curl_easy_setopt(curl, CURLOPT_SSLCERT, config.cert_file.c_str());
  if (!config.key_file.empty()) curl_easy_setopt(curl, CURLOPT_SSLKEY, config.key_file.c_str());
  if (!config.grpc) return;
  curl_easy_setopt(curl, CURLOPT_HTTP_VERSION, CurlNumber{CURL_HTTP_VERSION_2_PRIOR_KNOWLEDGE});
  // Before version 8, libcurl fails on the second use of such a connection.
  if (curl_version_info(CURLVERSION_NOW)->version_num < CURL_VERSION_BITS(8, 0, 0))
    curl_easy_setopt(curl, CURLOPT_FORBID_REUSE, 1L);
}

Collector::Answer Collector::Send(std::string request, Duration limit, std::stop_token stop) {
  if (config_.gzip) request = Gzipped(request);
  if (config_.grpc) request.insert(0, GrpcPrefix(request.size(), config_.gzip));
  const HeaderList headers = HeadersOf(config_);
  Transfer transfer{.stop = std::move(stop)};
  CURL* const curl = handle_.get();
  curl_easy_setopt(curl, CURLOPT_HTTPHEADER, headers.get());
  curl_easy_setopt(curl, CURLOPT_POSTFIELDS, request.data());
  curl_easy_setopt(curl, CURLOPT_POSTFIELDSIZE_LARGE, static_cast<curl_off_t>(request.size()));
  curl_easy_setopt(curl, CURLOPT_TIMEOUT_MS, std::max<CurlNumber>(limit / 1ms, 1));
  curl_easy_setopt(curl, CURLOPT_WRITEDATA, &transfer);
  curl_easy_setopt(curl, CURLOPT_HEADERDATA, &transfer);
  curl_easy_setopt(curl, CURLOPT_XFERINFODATA, &transfer);
  const CURLcode code = curl_easy_perform(curl);
  // A gRPC server may reset the stream once it has given its status.
  if (code != CURLE_OK && !transfer.grpc_status)
    return {.problem = curl_easy_strerror(code), .may_pass = true};
  CurlNumber status = 0;
  curl_easy_getinfo(curl, CURLINFO_RESPONSE_CODE, &status);
  return AnswerOf(transfer, status, config_.grpc);
}

}  // namespace pgkeel
