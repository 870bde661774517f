package s3client

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"time"

	"github.com/minio/minio-go/v7/pkg/credentials"
)

// runCredentialProcess runs the command in a profile's credential_process, which
// prints credentials as JSON. minio-go's provider is not used: it knows no
// quotes, refuses a command without arguments, and drops the command's message.
func runCredentialProcess(ctx context.Context, command string) (credentials.Value, error) {
	value, err := credentialsFromCommand(ctx, command)
	return checkFetched("credential_process", value, err)
}

func credentialsFromCommand(ctx context.Context, command string) (credentials.Value, error) {
	words, err := splitCommand(command)
	if err != nil {
		return credentials.Value{}, err
	}
	cmd := exec.CommandContext(ctx, words[0], words[1:]...)
	cmd.WaitDelay = time.Second
	output, err := cmd.Output()
	if exit, failed := errors.AsType[*exec.ExitError](err); failed {
		return credentials.Value{}, fmt.Errorf("%w: %.500s", err, bytes.TrimSpace(exit.Stderr))
	}
	if err != nil {
		return credentials.Value{}, err
	}
	var answer struct {
		Version                                    int
		AccessKeyID, SecretAccessKey, SessionToken string
		Expiration                                 time.Time
	}
	if json.Unmarshal(output, &answer) != nil || answer.Version > 1 {
		return credentials.Value{}, errors.New("the output is not credentials in JSON, of Version 1") // It may hold a secret.
	}
	value := keys(answer.AccessKeyID, answer.SecretAccessKey, answer.SessionToken)
	value.Expiration = answer.Expiration
	return value, nil
}

// splitCommand splits a command at the spaces outside quotes. No shell is
// involved, and a backslash is an ordinary character, as Windows paths need.
func splitCommand(command string) ([]string, error) {
	var words []string
	var word strings.Builder
	var quote rune
	inWord := false
	for _, c := range command + " " {
		switch {
		case quote != 0 && c == quote:
			quote = 0
		case quote == 0 && (c == '"' || c == '\''):
			quote, inWord = c, true
		case quote != 0 || c != ' ' && c != '\t':
			word.WriteRune(c)
			inWord = true
		case inWord:
			words = append(words, word.String())
			word.Reset()
			inWord = false
		}
	}
	if quote != 0 || len(words) == 0 {
		return nil, errors.New("the command is empty, or a quote is not closed")
	}
	return words, nil
}
