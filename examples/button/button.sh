#!/usr/bin/env bash
# An emergency button on one GPIO line, and on another a lamp that is lit until a server has
# acknowledged the alert. The button connects its line to ground. Works with libgpiod 1 and 2.
set -u
config=${CONFIG:-/etc/mcloc/lmc.toml}
chip=${CHIP:-gpiochip0}
button=${BUTTON:-17}
lamp=${LAMP:-27}

case $(gpiomon --version) in
*' v1.'*)
    # Without --line-buffered, version 1 keeps a press to itself until its buffer is full.
    watch=(gpiomon --line-buffered --bias=pull-up --falling-edge "$chip" "$button")
    hold=(gpioset --mode=signal "$chip")
    ;;
*)
    watch=(gpiomon --bias=pull-up --edges=falling --debounce-period=20ms --chip "$chip" "$button")
    hold=(gpioset --chip "$chip")
    ;;
esac

# A line keeps its value only for as long as gpioset runs.
is_lit=0 holder=''
light() {
    if kill -0 "$holder" 2>/dev/null; then
        [ "$1" != "$is_lit" ] || return 0
        { kill -KILL "$holder" && wait "$holder"; } 2>/dev/null
    fi
    "${hold[@]}" "$lamp=$1" &
    is_lit=$1 holder=$!
}

# lmc waits for an agent that is not running yet, and follows the alert across a restart.
raise() {
    until lmc event --config "$config" emergency-alert --wait 24h; do sleep 1; done
}

# The status also knows of alerts from before a reboot, and from other programs.
raisers=()
update_lamp() {
    local pid
    for pid in "${raisers[@]}"; do
        if kill -0 "$pid" 2>/dev/null; then
            light 1
            return
        fi
    done
    raisers=()
    case $(timeout 0.5 lmc status --config "$config" --json 2>/dev/null) in
    *'"alerts_waiting":0'*) light 0 ;;
    *'"alerts_waiting":'*) light 1 ;;
    *) light "$is_lit" ;;
    esac
}

trap 'kill $(jobs -p) "$watcher" 2>/dev/null' EXIT
exec 3< <(exec "${watch[@]}")
watcher=$!
while true; do
    update_lamp
    if [ "$is_lit" = 1 ]; then pause=0.3; else pause=3; fi
    if read -r -t "$pause" -u 3 _; then
        raise &
        raisers+=($!)
        light 1
        # Contacts bounce. All edges count as one press until the line has been quiet for a moment.
        while read -r -t 0.3 -u 3 _; do :; done
    elif [ $? -le 128 ]; then
        echo "gpiomon has ended, so the button does not work; check CHIP and BUTTON" >&2
        exit 1
    fi
done
