# What the checks of a shipped binary share. Sourcing it makes $scratch and starts an origin that serves $page.
# A script that has more to clean up defines `tidy`.

scratch=$(mktemp -d)
tidy() { :; }
trap 'tidy; kill "${origin:-}" 2>/dev/null || true; rm -rf "$scratch"' EXIT

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

# Runs a command until it succeeds, for 30 seconds at most.
eventually() {
    for _ in $(seq 300); do
        "$@" && return
        sleep 0.1
    done
    fail "never succeeded: $*"
}

# Sets $proxy and $admin from the last start in the messages that a command prints.
read_addresses() {
    read -r proxy admin < <("$@" 2>&1 | sed -n 's|.*proxy on \(.*\), dashboard on http://\([^/]*\)/.*|\1 \2|p' | tail -1)
}

# Fetches $page through the proxy, and expects its bytes and this in its Cache-Status.
expect_page() {
    local status
    status=$(curl -fsS -m 10 --noproxy '' -x "$proxy" -o "$scratch/got" -w '%header{cache-status}' "$page")
    cmp "$scratch/got" "$scratch/site/page.bin"
    [[ $status == *"; $1"* ]] || fail "expected '$1', and Cache-Status is '$status'"
}

# Expects the admin port to give every file of the dashboard as it is in the source.
expect_dashboard() {
    local file name
    for file in "$checkout"/src/admin/dashboard/*.{html,css,js,svg}; do
        name=${file##*/}
        name=${name%.html}
        curl -fsS -m 10 --noproxy '*' "http://$admin/${name#index}" | cmp - "$file"
    done
}

mkdir "$scratch/site"
head -c 100000 /dev/urandom >"$scratch/site/page.bin"
# Its age alone gives it a lifetime.
touch -d 2020-01-01 "$scratch/site/page.bin"
python3 -u -m http.server --bind 127.0.0.1 --directory "$scratch/site" 0 >"$scratch/origin.log" 2>&1 &
origin=$!
eventually grep -qs ' port ' "$scratch/origin.log"
# By name, so that the proxy has to resolve one.
page=http://localhost:$(sed -n 's/.* port \([0-9]*\).*/\1/p' "$scratch/origin.log")/page.bin
