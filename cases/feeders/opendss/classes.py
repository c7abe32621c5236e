"""What becomes of each class and property of OpenDSS: it is applied, harmless, named as not judged, or refused.

The engine gets every property that is applied or named, and is itself the power flow. A property is named where it
states a limit that the engine does not keep, or changes the circuit in a way that the judge would not see. One that is
in no list here is named too.
"""

# It only records.
HARMLESS_CLASSES = frozenset({"monitor"})
# The engine solves them, but the judge knows neither their limits nor which buses they supply.
CLASSES_NOT_JUDGED = frozenset({"upfc", "upfccontrol", "vccs", "vsconverter", "gicsource", "gicline", "gictransformer"})
# They write a trace, map a file, or are handed to a library, and are not passed on.
HARMLESS = frozenset({"debugtrace", "memorymapping", "userdata", "shaftdata", "dynadata"})
# Each completes "Not judged:", with the elements in place of the braces.
NOT_JUDGED = {
    "ratings": "the seasonal ratings of {}",
    **dict.fromkeys(("vminnorm", "vminemerg"), "the voltage limit of {}"),
    **dict.fromkeys(("kvanormal", "kvaemerg"), "the limit on the power through {}"),
    **dict.fromkeys(("ontime", "temporary"), "the coming and going of {}"),
    "controlmode": "the island that {} would form",
}
# With one of these values, a property that would be named asks for nothing.
IDLE_VALUES = frozenset({"0", "0.0", "no", "n", "false", "gfl"})
# Applied in every class that has them.
COMMON = frozenset({"like", "basefreq", "enabled", "spectrum", "faultrate", "pctperm", "repair"})
_APPLIED = {
    "linecode": """
        nphases r1 x1 r0 x0 c1 c0 units rmatrix xmatrix cmatrix normamps emergamps kron rg xg rho neutral b1 b0
        seasons linetype
    """,
    "loadshape": """
        npts interval mult hour mean stddev action qmult useactual pmax qmax sinterval minterval pbase qbase pmult
        interpolation
    """,
    "tshape": "npts interval temp hour mean stddev sinterval minterval action",
    "priceshape": "npts interval price hour mean stddev sinterval minterval action",
    "xycurve": "npts points yarray xarray x y xshift yshift xscale yscale",
    "growthshape": "npts year mult",
    "tcc_curve": "npts c_array t_array",
    "spectrum": "numharm harmonic %mag angle",
    "wiredata": "rdc rac runits gmrac gmrunits radius radunits normamps emergamps diam seasons capradius",
    "cndata": """
        k diastrand gmrstrand rstrand epsr inslayer diains diacable rdc rac runits gmrac gmrunits radius radunits
        normamps emergamps diam seasons capradius
    """,
    "tsdata": """
        diashield tapelayer tapelap epsr inslayer diains diacable rdc rac runits gmrac gmrunits radius radunits
        normamps emergamps diam seasons capradius
    """,
    "linespacing": "nconds nphases x h units",
    "linegeometry": """
        nconds nphases cond wire x h units normamps emergamps reduce spacing wires cncable tscable cncables tscables
        seasons linetype
    """,
    "xfmrcode": """
        phases windings wdg conn kv kva tap %r rneut xneut conns kvs kvas taps xhl xht xlt xscarray thermal n m
        flrise hsrise %loadloss %noloadloss normhkva emerghkva maxtap mintap numtaps %imag ppm_antifloat %rs x12 x13
        x23 rdcohms seasons
    """,
    "line": """
        bus1 bus2 linecode length phases r1 x1 r0 x0 c1 c0 rmatrix xmatrix cmatrix switch rg xg rho geometry units
        spacing wires earthmodel cncables tscables b1 b0 seasons linetype normamps emergamps
    """,
    "vsource": """
        bus1 basekv pu angle frequency phases mvasc3 mvasc1 x1r1 x0r0 isc3 isc1 r1 x1 r0 x0 scantype sequence bus2
        z1 z0 z2 puz1 puz0 puz2 basemva yearly daily duty model puzideal
    """,
    "isource": "bus1 amps angle frequency phases scantype sequence yearly daily duty bus2",
    "load": """
        phases bus1 kv kw pf model yearly daily duty growth conn kvar rneut xneut status class vminpu vmaxpu xfkva
        allocationfactor kva %mean %stddev cvrwatts cvrvars kwh kwhdays cfactor cvrcurve numcust zipv %seriesrl
        relweight vlowpu puxharm xrharm
    """,
    "transformer": """
        phases windings wdg bus conn kv kva tap %r rneut xneut buses conns kvs kvas taps xhl xht xlt xscarray
        thermal n m flrise hsrise %loadloss %noloadloss normhkva emerghkva sub maxtap mintap numtaps subname %imag
        ppm_antifloat %rs bank xfmrcode xrconst x12 x13 x23 leadlag wdgcurrents core rdcohms seasons normamps
        emergamps
    """,
    "regcontrol": """
        transformer winding vreg band ptratio ctprim r x bus delay reversible revvreg revband revr revx tapdelay
        maxtapchange inversetime tapwinding vlimit ptphase revthreshold revdelay revneutral eventlog remoteptratio
        tapnum reset ldc_z rev_z cogen
    """,
    "capacitor": "bus1 bus2 phases kvar kv conn cmatrix cuf r xl harm numsteps states normamps emergamps",
    "reactor": """
        bus1 bus2 phases kvar kv conn rmatrix xmatrix parallel r x rp z1 z2 z0 z rcurve lcurve lmh normamps
        emergamps
    """,
    "capcontrol": """
        element terminal capacitor type ptratio ctratio onsetting offsetting delay voltoverride vmax vmin delayoff
        deadtime ctphase ptphase vbus eventlog pctminkvar reset controlsignal
    """,
    "fault": "bus1 bus2 phases r %stddev gmatrix minamps normamps emergamps",
    "dynamicexp": "nvariables varnames var varidx expression domain",
    "generator": """
        phases bus1 kv kw pf kvar model vminpu vmaxpu yearly daily duty dispmode dispvalue conn status class vpu
        maxkvar minkvar pvfactor forceon kva mva xd xdp xdpp h d dutystart balanced xrdp usefuel fuelkwh %fuel
        %reserve refuel dynamiceq dynout
    """,
    "gendispatcher": "element terminal kwlimit kwband kvarlimit genlist weights",
    "storage": """
        phases bus1 kv conn kw kvar pf kva %cutin %cutout effcurve varfollowinverter kvarmax kvarmaxabs wattpriority
        pfpriority %pminnovars %pminkvarmax kwrated %kwrated kwhrated kwhstored %stored %reserve state %discharge
        %charge %effcharge %effdischarge %idlingkw %idlingkvar %r %x model vminpu vmaxpu balanced limitcurrent
        yearly daily duty dispmode dischargetrigger chargetrigger timechargetrig class kvdc kp pitol safevoltage
        safemode dynamiceq dynout amplimit amplimitgain
    """,
    "storagecontroller": """
        element terminal monphase kwtarget kwtargetlow %kwband kwband %kwbandlow kwbandlow elementlist weights
        modedischarge modecharge timedischargetrigger timechargetrigger %ratekw %ratecharge %reserve kwhtotal
        kwtotal kwhactual kwactual kwneed yearly daily duty eventlog inhibittime tup tflat tdn kwthreshold
        dispfactor resetlevel seasons seasontargets seasontargetslow
    """,
    "relay": """
        monitoredobj monitoredterm switchedobj switchedterm type phasecurve groundcurve phasetrip groundtrip tdphase
        tdground phaseinst groundinst reset shots recloseintervals delay overvoltcurve undervoltcurve kvbase
        47%pickup 46baseamps 46%pickup 46isqt variable overtrip undertrip breakertime action z1mag z1ang z0mag z0ang
        mphase mground eventlog distreverse normal state doc_tiltanglelow doc_tiltanglehigh doc_tripsettinglow
        doc_tripsettinghigh doc_tripsettingmag doc_delayinner doc_phasecurveinner doc_phasetripinner
        doc_tdphaseinner doc_p1blocking
    """,
    "recloser": """
        monitoredobj monitoredterm switchedobj switchedterm numfast phasefast phasedelayed groundfast grounddelayed
        phasetrip groundtrip phaseinst groundinst reset shots recloseintervals delay action tdphfast tdgrfast
        tdphdelayed tdgrdelayed normal state
    """,
    "fuse": "monitoredobj monitoredterm switchedobj switchedterm fusecurve ratedcurrent delay action normal state",
    "swtcontrol": "switchedobj switchedterm action lock delay normal state reset",
    "pvsystem": """
        phases bus1 kv irradiance pmpp %pmpp temperature pf conn kvar kva %cutin %cutout effcurve p-tcurve %r %x
        model vminpu vmaxpu balanced limitcurrent yearly daily duty tyearly tdaily tduty class varfollowinverter
        dutystart wattpriority pfpriority %pminnovars %pminkvarmax kvarmax kvarmaxabs kvdc kp pitol safevoltage
        safemode dynamiceq dynout amplimit amplimitgain
    """,
    "espvlcontrol": """
        element terminal type kwband kvarlimit localcontrollist localcontrolweights pvsystemlist pvsystemweights
        storagelist storageweights
    """,
    "indmach012": """
        phases bus1 kv kw pf conn kva h d purs puxs purr puxr puxm slip maxslip slipoption yearly daily duty
    """,
    "autotrans": """
        phases windings wdg bus conn kv kva tap %r rdcohms core buses conns kvs kvas taps xhx xht xxt xscarray
        thermal n m flrise hsrise %loadloss %noloadloss normhkva emerghkva sub maxtap mintap numtaps subname %imag
        ppm_antifloat %rs bank xrconst leadlag wdgcurrents normamps emergamps
    """,
    "invcontrol": """
        derlist mode combimode vvc_curve1 hysteresis_offset voltage_curvex_ref avgwindowlen voltwatt_curve dbvmin
        dbvmax argralowv argrahiv dynreacavgwindowlen deltaq_factor voltagechangetolerance varchangetolerance
        voltwattyaxis rateofchangemode lpftau risefalllimit deltap_factor eventlog refreactivepower
        activepchangetolerance monvoltagecalc monbus monbusesvbase voltwattch_curve wattpf_curve wattvar_curve
        vv_refreactivepower pvsystemlist vsetpoint controlmodel
    """,
    "expcontrol": """
        pvsystemlist vreg slope vregtau qbias vregmin vregmax qmaxlead qmaxlag eventlog deltaq_factor preferq
        tresponse derlist
    """,
    "energymeter": """
        element terminal action option peakcurrent zonelist localonly mask losses linelosses xfmrlosses seqlosses
        3phaselosses vbaselosses phasevoltagereport int_rate int_duration saifi saifikw saidi caidi custinterrupts
    """,
    "sensor": "element terminal kvbase clear kvs currents kws kvars conn deltadirection %error weight",
}
APPLIED = {kind: COMMON.union(names.split()) for kind, names in _APPLIED.items()}
