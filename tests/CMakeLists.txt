find_package(GTest REQUIRED)
find_package(rapidcheck REQUIRED)
find_package(nlohmann_json REQUIRED)
find_package(PostgreSQL 14 REQUIRED)
find_package(OpenSSL REQUIRED)
find_package(SQLite3 REQUIRED)
find_package(CLI11 REQUIRED)
find_package(fmt REQUIRED)

add_subdirectory(fuzz)

# Test code spends its time compiling and waiting, not computing. A target needs these same
# options to use the precompiled header.
add_compile_options(-O0 -pthread)

pgkeel_library(pgkeel_test_support support
  PUBLIC pgkeel_services GTest::gmock GTest::gtest rapidcheck PostgreSQL::PostgreSQL
         absl::statusor absl::strings Threads::Threads
  PRIVATE nlohmann_json::nlohmann_json OpenSSL::Crypto)
target_precompile_headers(pgkeel_test_support PRIVATE support/precompiled.h)
# Apart, so that a program can bring its own main().
set_source_files_properties(support/main.cc PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
add_library(pgkeel_stuck_calls MODULE preload/stuck_calls.cc preload/small_volume.cc)
add_dependencies(pgkeel_test_support pgkeel_stuck_calls)
add_executable(doomed-caller programs/doomed_caller.cc)
set_target_properties(doomed-caller PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
pgkeel_configure(doomed-caller)
target_link_libraries(doomed-caller PRIVATE pgkeel_services)
add_dependencies(pgkeel_test_support doomed-caller)
set_property(SOURCE support/paths.cc PROPERTY COMPILE_DEFINITIONS
  PGKEEL_DOOMED_CALLER="$<TARGET_FILE:doomed-caller>"
  PGKEEL_STUCK_CALLS="$<TARGET_FILE:pgkeel_stuck_calls>"
  PGKEEL_BINARY_FOLDER="${CMAKE_RUNTIME_OUTPUT_DIRECTORY}"
  PGKEEL_SOURCE_FOLDER="${PROJECT_SOURCE_DIR}")

# pgkeel_suite(<folder> SHARDS <count> [LINKS <library>...])
# One binary of every .cc file in the folder. ctest runs it in a few shards rather than test by
# test, because each process pays for an initdb. With no shards it is built and run only by name.
function(pgkeel_suite folder)
  cmake_parse_arguments(arg "" "SHARDS" "LINKS" ${ARGN})
  file(GLOB sources CONFIGURE_DEPENDS ${folder}/*.cc)
  set(target pgkeel-${folder}-tests)
  add_executable(${target} ${sources})
  set_target_properties(${target} PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
  pgkeel_configure(${target})
  target_precompile_headers(${target} REUSE_FROM pgkeel_test_support)
  target_link_libraries(${target} PRIVATE pgkeel_test_support ${arg_LINKS})

  if(arg_SHARDS EQUAL 0)
    set_target_properties(${target} PROPERTIES EXCLUDE_FROM_ALL ON)
    return()
  endif()
  foreach(shard RANGE 1 ${arg_SHARDS})
    math(EXPR index "${shard} - 1")
    add_test(NAME ${folder}-${shard} COMMAND ${target} --gtest_brief=1)
    set_tests_properties(${folder}-${shard} PROPERTIES LABELS ${folder} TIMEOUT 900
      ENVIRONMENT "GTEST_TOTAL_SHARDS=${arg_SHARDS};GTEST_SHARD_INDEX=${index}")
  endforeach()
endfunction()

pgkeel_suite(faults SHARDS 4 LINKS SQLite::SQLite3)
pgkeel_suite(integration SHARDS 2)
pgkeel_suite(port SHARDS 2)
pgkeel_suite(client SHARDS 3 LINKS pgkeel_client pgkeel_command nlohmann_json::nlohmann_json)
pgkeel_suite(unit SHARDS 1 LINKS pgkeel_fuzz_properties pgkeel_server_libraries OpenSSL::SSL)
pgkeel_suite(differential SHARDS 1)
pgkeel_suite(soak SHARDS 0)

# Once more, on the cluster that support/production_shape.h describes.
add_test(NAME production-differential COMMAND pgkeel-differential-tests --gtest_brief=1)
add_test(NAME production-integration COMMAND pgkeel-integration-tests --gtest_brief=1
  --gtest_filter=KeyedWriteTest.*:CopyTest.*:ListenTest.*:MultiplexTest.*:LoginsTest.*)
set_tests_properties(production-differential production-integration PROPERTIES
  LABELS production TIMEOUT 900 ENVIRONMENT PGKEEL_TEST_SHAPE=production)

# Everything below the front, without gRPC, so that ThreadSanitizer sees all of the synchronisation.
file(GLOB threads_sources CONFIGURE_DEPENDS threads/*.cc)
foreach(part cluster eventually german_locale loopback postgres_programs process process_setup sql
    temp_dir main)
  list(APPEND threads_sources support/${part}.cc)
endforeach()
add_executable(pgkeel-threads-tests ${threads_sources})
set_target_properties(pgkeel-threads-tests PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
pgkeel_configure(pgkeel-threads-tests)
target_link_libraries(pgkeel-threads-tests PRIVATE
  pgkeel_calls pgkeel_writes GTest::gmock GTest::gtest PostgreSQL::PostgreSQL)
add_test(NAME threads COMMAND pgkeel-threads-tests --gtest_brief=1)
set_tests_properties(threads PROPERTIES LABELS threads TIMEOUT 900)

# Optimised, since its client shares the cores with what it measures.
file(GLOB bench_sources CONFIGURE_DEPENDS bench/*.cc)
add_executable(pgkeel-bench EXCLUDE_FROM_ALL ${bench_sources})
set_target_properties(pgkeel-bench PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
pgkeel_configure(pgkeel-bench)
target_compile_options(pgkeel-bench PRIVATE -O2)
target_link_libraries(pgkeel-bench PRIVATE
  pgkeel_test_support pgkeel_client nlohmann_json::nlohmann_json CLI11::CLI11 fmt::fmt
  absl::synchronization)
