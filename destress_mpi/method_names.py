"""The built-in methods by name, each with its `module:Class` in algorithms/.

They are texts and not classes, since options are checked before numpy may load.
"""

METHODS = {
    "destress": "destress:Destress",
    "dsgd": "dsgd:Dsgd",
    "gt-sarah": "gt_sarah:GtSarah",
    "d-get": "d_get:DGet",
    "dsgt": "dsgt:Dsgt",
    "diging": "diging:Diging",
    "extra": "extra:Extra",
    "nids": "nids:Nids",
    "gt-saga": "gt_saga:GtSaga",
    "gt-svrg": "gt_svrg:GtSvrg",
    "gt-hsgd": "gt_hsgd:GtHsgd",
    "network-svrg": "network_svrg:NetworkSvrg",
    "network-sarah": "network_svrg:NetworkSarah",
    "dearest": "dearest:Dearest",
    "k-gt": "k_gt:KGt",
    "diloco": "diloco:DiLoCo",
    "qg-dsgdm": "qg_dsgdm:QgDsgdm",
    "choco": "choco:Choco",
    "beer": "beer:Beer",
    "sgp": "sgp:Sgp",
    "push-pull": "push_pull:PushPull",
}
# With the other names that a method goes by.
BUILT_IN = METHODS | {"exact-diffusion": METHODS["nids"], "d2": METHODS["nids"]}
