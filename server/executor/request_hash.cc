#include "server/executor/request_hash.h"

#include <endian.h>
#include <openssl/evp.h>

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>

#include "server/runtime/require.h"

namespace pgkeel {
namespace {

void AddValue(const v1::Value& value, Digest& digest) {
  digest.Add(value.kind_case());  // the field's number
  switch (value.kind_case()) {
    case v1::Value::kBoolValue:
      digest.Add(value.bool_value() ? 1 : 0);
      break;
    case v1::Value::kIntValue:
      digest.Add(value.int_value());
      break;
    case v1::Value::kDoubleValue:
      digest.Add(std::isnan(value.double_value())
                     ? ~std::uint64_t{0}
                     : std::bit_cast<std::uint64_t>(value.double_value()));
      break;
    case v1::Value::kTextValue:
      digest.Add(value.text_value());
      break;
    case v1::Value::kBytesValue:
      digest.Add(value.bytes_value());
      break;
    case v1::Value::kArrayValue:
      digest.Add(value.array_value().lower_bounds_size());
      for (const std::int64_t bound : value.array_value().lower_bounds()) digest.Add(bound);
      digest.Add(value.array_value().elements_size());
      for (const v1::Value& element : value.array_value().elements()) AddValue(element, digest);
      break;
    default:
      break;
  }
}

}  // namespace

struct Digest::Context {
  std::unique_ptr<EVP_MD_CTX, decltype(&EVP_MD_CTX_free)> evp{EVP_MD_CTX_new(), EVP_MD_CTX_free};
};

Digest::Digest() : context_(std::make_unique<Context>()) {
  Require(EVP_DigestInit_ex(context_->evp.get(), EVP_sha256(), nullptr) == 1, "SHA-256 exists");
}

Digest::~Digest() = default;

Digest& Digest::Add(std::uint64_t number) {
  const std::uint64_t big_endian = htobe64(number);
  EVP_DigestUpdate(context_->evp.get(), &big_endian, sizeof(big_endian));
  return *this;
}

Digest& Digest::Add(std::string_view bytes) {
  Add(bytes.size());
  EVP_DigestUpdate(context_->evp.get(), bytes.data(), bytes.size());
  return *this;
}

std::string Digest::Finish() {
  std::array<unsigned char, 32> digest{};
  EVP_DigestFinal_ex(context_->evp.get(), digest.data(), nullptr);
  return {digest.begin(), digest.end()};
}

std::string RequestHash(Statements statements, const CallSetup& setup) {
  Digest digest;
  digest.Add(statements.size());
  for (const PlannedStatement& statement : statements) {
    const v1::Statement& request = *statement.request;
    digest.Add(request.sql()).Add(request.max_rows()).Add(request.params_size());
    for (const v1::Value& value : request.params()) AddValue(value, digest);
  }
  Settings settings = setup.settings;
  std::ranges::sort(settings);
  digest.Add(setup.isolation).Add(settings.size());
  for (const auto& [name, value] : settings) digest.Add(name).Add(value);
  // Last, and only where one is named, so that a request without any keeps its hash.
  for (std::size_t i = 0; i < statements.size(); ++i) {
    const auto& types = statements[i].request->param_types();
    for (int parameter = 0; parameter < types.size(); ++parameter) {
      if (types[parameter] != 0) digest.Add(i).Add(parameter).Add(types[parameter]);
    }
  }
  return digest.Finish();
}

}  // namespace pgkeel
