version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - misspell
    - nilerr
    - revive
    - unconvert
    - usetesting
    - wastedassign
  settings:
    errorlint:
      errorf: false # %v keeps a cause from matching "not found" on purpose.
    revive:
      rules:
        - name: context-as-argument
          arguments:
            - allowTypesBefore: "*testing.T,*testing.B,testing.TB"
        - name: error-naming
        - name: error-return
        - name: exported
        - name: package-comments
        - name: receiver-naming
        - name: unreachable-code
        - name: var-naming
    depguard:
      # Imports point down the table in docs/architecture.md.
      rules:
        product:
          files: ["!$test", "!**/bench/**"]
          deny:
            - { pkg: github.com/go-git, desc: the product imports no other git library }
        wire:
          files: ["**/wire/**", "!$test"]
          deny:
            - { pkg: github.com/gitkeel/gitkeel/loose, desc: wire knows no repository file }
            - { pkg: github.com/gitkeel/gitkeel/attributes, desc: wire knows no repository file }
        light:
          files: ["**/storage/**", "**/wire/**", "!$test"]
          deny:
            - { pkg: github.com/cockroachdb, desc: only its own backend links Pebble }
            - { pkg: github.com/minio, desc: only its own backend links S3 }
            - { pkg: github.com/jackc, desc: only its own backend links SQL }
            - { pkg: github.com/gitkeel/gitkeel/cluster, desc: imports point down }
        storage:
          files: ["**/storage/**", "!$test"]
          deny:
            - &wire { pkg: github.com/gitkeel/gitkeel/wire, desc: imports point down }
        loose:
          files: ["**/loose/**", "!$test"]
          deny:
            - *wire
            - &storage { pkg: github.com/gitkeel/gitkeel/storage, desc: imports point down }
            - &pack { pkg: github.com/gitkeel/gitkeel/pack, desc: "imports point down, not sideways" }
            - &external { pkg: github.com/gitkeel/gitkeel/external, desc: "imports point down, not sideways" }
            - &attributes { pkg: github.com/gitkeel/gitkeel/attributes, desc: "imports point down, not sideways" }
            - &refs { pkg: github.com/gitkeel/gitkeel/refs, desc: "imports point down, not sideways" }
        pack:
          files: ["**/pack/**", "!$test"]
          deny:
            - *wire
            - *storage
            - *external
            - *attributes
            - *refs
            - &loose { pkg: github.com/gitkeel/gitkeel/loose, desc: "imports point down, not sideways" }
        external:
          files: ["**/external/**", "!$test"]
          deny: [*wire, *storage, *pack, *attributes, *refs]
        attributes:
          files: ["**/attributes/**", "!$test"]
          deny: [*wire, *storage, *pack, *loose, *external, *refs]
        refs:
          files: ["**/refs/**", "!$test"]
          deny: [*wire, *storage, *pack, *loose, *external, *attributes]
        object:
          files: ["**/object/**", "!$test"]
          deny: [*wire, *storage, *pack, *loose, *external, *attributes, *refs]
  exclusions:
    rules:
      # io.EOF is never wrapped: readers compare it with ==.
      - { linters: [errorlint], source: 'io\.EOF' }
      # An embedded slot is used through an interface of another package: see vfs.Slot.
      - { linters: [unused], text: '(field|type) \w+Slot is unused' }
    presets:
      - std-error-handling

formatters:
  enable:
    - gofmt
