(* The PLC's half of Loopwright's handshake. docs/plc.md shows how to wire it.
   Each scan, call one LoopwrightHandshake for the unit, then one LoopwrightValve for each valve.
   No variable here may be retentive: after a restart the PLC must have the valves. *)

FUNCTION_BLOCK LoopwrightHandshake
VAR_INPUT
    Permit : BOOL;              (* your interlocks and the local/remote switch *)
    Timeout : TIME := T#1S;     (* the same as plc.handshake.timeout *)
    RequestA : INT;
    HeartbeatA : INT;
    RequestB : INT;
    HeartbeatB : INT;
END_VAR
VAR_OUTPUT
    StateA : INT;               (* 0 free, 1 granted, 2 held by the other, 3 not permitted, 4 the holder died *)
    StateB : INT;
    PlcHeartbeat : INT;
    Holder : INT;               (* 0 the PLC, 1 channel A, 2 channel B *)
    Fresh : BOOL;               (* the holder's heartbeat changed in this scan, so its commands are whole *)
END_VAR
VAR
    Lapsed : INT;               (* the channel whose heartbeat stopped *)
    Asking : BOOL;
    Started : BOOL;
    LastRequestA : INT;
    LastRequestB : INT;
    LastHeartbeatA : INT;
    LastHeartbeatB : INT;
    Silence : TON;
END_VAR

IF PlcHeartbeat >= 32767 THEN
    PlcHeartbeat := 0;
ELSE
    PlcHeartbeat := PlcHeartbeat + 1;
END_IF;

Asking := (Holder = 1 AND RequestA <> 0) OR (Holder = 2 AND RequestB <> 0);
IF NOT (Permit AND Asking) THEN
    Holder := 0;
END_IF;
Fresh := (Holder = 1 AND HeartbeatA <> LastHeartbeatA) OR (Holder = 2 AND HeartbeatB <> LastHeartbeatB);
Silence(IN := Holder <> 0 AND NOT Fresh, PT := Timeout);
IF Silence.Q THEN
    Lapsed := Holder;
    Holder := 0;
END_IF;

(* A holder that lowers its Request is alive after all, and a standby must not step in. *)
IF NOT Permit OR (Lapsed = 1 AND RequestA = 0) OR (Lapsed = 2 AND RequestB = 0) THEN
    Lapsed := 0;
END_IF;

(* A Request that is already high in the first scan has not risen. *)
IF Holder = 0 AND Permit AND Started THEN
    IF RequestA <> 0 AND LastRequestA = 0 THEN
        Holder := 1;
    ELSIF RequestB <> 0 AND LastRequestB = 0 THEN
        Holder := 2;
    END_IF;
    IF Holder <> 0 THEN
        Lapsed := 0;
        Silence(IN := FALSE, PT := Timeout);
    END_IF;
END_IF;
Started := TRUE;
LastRequestA := RequestA;
LastRequestB := RequestB;
LastHeartbeatA := HeartbeatA;
LastHeartbeatB := HeartbeatB;

IF Holder <> 0 THEN
    StateA := Holder;
    StateB := 3 - Holder;
ELSE
    IF NOT Permit THEN
        StateA := 3;
    ELSIF Lapsed <> 0 THEN
        StateA := 4;
    ELSE
        StateA := 0;
    END_IF;
    StateB := StateA;
END_IF;
END_FUNCTION_BLOCK


FUNCTION_BLOCK LoopwrightValve
VAR_INPUT
    Holder : INT;               (* from LoopwrightHandshake *)
    Fresh : BOOL;               (* from LoopwrightHandshake *)
    CommandA : REAL;
    CommandB : REAL;
    Lowest : REAL := 0.0;
    Highest : REAL := 100.0;
    Fallback : INT := 0;        (* while the PLC has the valve: 0 hold, 1 preset, 2 local PI *)
    Preset : REAL;
    Measurement : REAL;         (* the rest are for the local PI *)
    Setpoint : REAL;
    Gain : REAL;
    IntegralSeconds : REAL := 60.0;
    ScanSeconds : REAL := 0.02;
END_VAR
VAR_IN_OUT
    Applied : REAL;             (* goes to the valve; your own logic may set it while Holder = 0 and Fallback = 0 *)
END_VAR
VAR
    Demand : REAL;
    Deviation : REAL;
    LastDeviation : REAL;
    PiRunning : BOOL;
END_VAR

Demand := Applied;
IF Holder <> 0 THEN
    PiRunning := FALSE;
    IF Fresh AND Holder = 1 THEN
        Demand := CommandA;
    ELSIF Fresh THEN
        Demand := CommandB;
    END_IF;
ELSIF Fallback = 1 THEN
    Demand := Preset;
ELSIF Fallback = 2 AND ABS(Measurement) < 1.0E38 AND IntegralSeconds > 0.0 THEN
    (* In velocity form, so that it starts from where the valve is and cannot wind up. *)
    Deviation := Setpoint - Measurement;
    IF NOT PiRunning THEN
        LastDeviation := Deviation;
        PiRunning := TRUE;
    END_IF;
    Demand := Applied + Gain * (Deviation - LastDeviation + Deviation * ScanSeconds / IntegralSeconds);
    LastDeviation := Deviation;
END_IF;

(* The comparison is false for NaN and infinity, which leave the valve where it is. *)
IF ABS(Demand) < 1.0E38 THEN
    Applied := LIMIT(Lowest, Demand, Highest);
END_IF;
END_FUNCTION_BLOCK
