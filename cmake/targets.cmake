# How a folder becomes a target.

# Gives a target the project's warnings and include root.
function(pgkeel_configure target)
  target_include_directories(${target} PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}>)
  # Nearly all compile time goes to library headers, so a folder is compiled as one unit. Private
  # names must therefore differ between its files.
  set_target_properties(${target} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  target_compile_options(${target} PRIVATE
    -Wall -Wextra -Wshadow -Wconversion -Wno-sign-conversion -Wno-missing-field-initializers
    $<$<CXX_COMPILER_ID:GNU>:-Wno-subobject-linkage> # which takes a unit's files for headers
    $<$<BOOL:${PGKEEL_WARNINGS_AS_ERRORS}>:-Werror>)
endfunction()

# pgkeel_library(<target> <folder> [PUBLIC <library>...] [PRIVATE <library>...])
# A static library of every .cc file in the folder and below it.
function(pgkeel_library target folder)
  cmake_parse_arguments(arg "" "" "PUBLIC;PRIVATE" ${ARGN})
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS ${folder}/*.cc)
  add_library(${target} STATIC ${sources})
  target_link_libraries(${target} PUBLIC ${arg_PUBLIC} PRIVATE ${arg_PRIVATE})
  pgkeel_configure(${target})
endfunction()

# pgkeel_protobuf(<out-var> ROOT <folder> [GRPC] FILES <file>...)
# Generates C++ under <build>/generated, and lists the sources in <out-var>.
function(pgkeel_protobuf out)
  cmake_parse_arguments(arg "GRPC" "ROOT" "FILES" ${ARGN})
  set(generated ${PROJECT_BINARY_DIR}/generated)
  file(MAKE_DIRECTORY ${generated})
  set(generator --cpp_out=${generated})
  set(suffix pb)
  if(arg_GRPC)
    find_program(GRPC_CPP_PLUGIN grpc_cpp_plugin REQUIRED)
    set(generator --grpc_out=${generated} --plugin=protoc-gen-grpc=${GRPC_CPP_PLUGIN})
    set(suffix grpc.pb)
  endif()
  set(outputs)
  foreach(proto IN LISTS arg_FILES)
    file(RELATIVE_PATH stem ${arg_ROOT} ${proto})
    string(REGEX REPLACE "proto$" ${suffix} stem ${stem})
    list(APPEND outputs ${generated}/${stem}.cc ${generated}/${stem}.h)
  endforeach()
  add_custom_command(
    OUTPUT ${outputs}
    COMMAND protobuf::protoc -I ${arg_ROOT} ${generator} ${arg_FILES}
    DEPENDS ${arg_FILES}
    VERBATIM)
  set(${out} ${outputs} PARENT_SCOPE)
endfunction()
