// What makes two keyed requests the same. The ledger stores it, so it must never change within a
// ledger format.
#include "server/writes/ledger/keyed_write.h"

#include <algorithm>
#include <bit>
#include <cmath>

#include "server/runtime/digest.h"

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
